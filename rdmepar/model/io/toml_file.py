"""The model file. A table's keys are the arguments of the matching method of Model."""

from collections.abc import Collection
from pathlib import Path

from rdmepar.errors import InputError, check_choice, located
from rdmepar.mesh.mesh import Mesh
from rdmepar.model.io import toml_mesh
from rdmepar.model.io.sbml import read_sbml
from rdmepar.model.io.toml_tables import Table, read_tables
from rdmepar.model.model import Model
from rdmepar.model.variables import read_rate

SBML_SUFFIXES = (".xml", ".sbml", ".omex")
RUN_KEYS = (
    "t_end",
    "samples",
    "times",
    "seed",
    "method",
    "runs",
    "workers",
    "record",
    "start",
    "checkpoint_every",
    "continue_from",
    "regions",
)
_LISTS = {
    "clamps": "add_clamp",
    "interfaces": "add_interface",
    "reactions": "add_reaction",
    "fluxes": "add_flux",
    "injections": "add_injection",
    "events": "add_event",
}
_TOP_KEYS = (
    "volume",
    "area",
    "encounters",
    "mesh",
    "regions",
    "sbml",
    "parameters",
    "tables",
    "fields",
    "potentials",
    "species",
    "variables",
    "rules",
    "currents",
    *_LISTS,
    "run",
    "sweep",
)


def open_document(path: Path, methods: Collection[str]) -> Table:
    if path.suffix.lower() in SBML_SUFFIXES:
        return Table({"sbml": {"file": path.name}}, path, "")
    document = read_tables(path).allow(_TOP_KEYS)
    run = document.table("run").allow([*RUN_KEYS, *methods])
    if "method" in run:
        with run.at("method"):
            check_choice("method", run.get("method"), tuple(methods))
    return document


def model_of(document: Table, mesh_file: Path | None, unit: str | None, volume: str | None = None) -> Model:
    if volume is not None:
        document.entries = document.entries | {"volume": volume}
    mesh = toml_mesh.mesh_of(document, mesh_file, unit)
    if mesh is None and "regions" in document:
        with document.at("regions"):
            raise InputError("regions need a [mesh]")
    model = _imported(document, mesh) if "sbml" in document else _empty(document, mesh)
    with document.at("encounters"):
        check_choice("kind of encounters", document.get("encounters", "plain"), ("plain", "corrected"))
        model.encounters = document.get("encounters", "plain")

    parameters, species, rules = (document.table(key) for key in ("parameters", "species", "rules"))
    for name, value in parameters.entries.items():
        if isinstance(value, dict):
            parameters.table(name).call(model.add_parameter, name)
            continue
        with parameters.at(name):
            (model.set_parameter if name in model.parameters else model.add_parameter)(name, value)
    tables = document.table("tables")
    fields = document.table("fields")
    for name in tables.entries:
        table = tables.table(name)
        if "file" in table:
            table.entries = table.entries | {"file": table.file("file")}
        table.call(model.add_table, name)
    for name, value in fields.entries.items():
        with fields.at(name):
            model.add_field(name, value)
    potentials = document.table("potentials")
    for name in potentials.entries:
        potentials.table(name).call(model.add_potential, name)
    for name in species.entries:
        species.table(name).call(model.add_species, name)
    variables = document.table("variables")
    for name in variables.entries:
        variables.table(name).call(model.add_variable, name)
    for name, expression in rules.entries.items():
        with rules.at(name):
            model.add_rule(name, expression)
    for key, method in _LISTS.items():
        for table in document.tables(key):
            table.call(getattr(model, method))
        if key == "interfaces":  # A current of ions needs to know of those.
            currents = document.table("currents")
            for name in currents.entries:
                currents.table(name).call(model.add_current, name)
    for name, variable in model.variables.items():  # Only now are all the names known that a rate may have.
        with (
            (parameters if variable.is_parameter else variables).table(name).at("rate"),
            located(f"the rate of {name}"),
        ):
            read_rate(model.mesh, model.scope, model.quantities, variable)
    with document.at():
        if not model.species and not model.variables:
            raise InputError("there are no species; declare each under a heading such as [species.A]")
    return model


def _empty(document: Table, mesh: Mesh | None) -> Model:
    with document.at("volume"):
        return Model(mesh, volume=None if mesh else document.get("volume"), area=document.get("area"))


def _imported(document: Table, mesh: Mesh | None) -> Model:
    table = document.table("sbml").allow(["file", "diffusion", "regions", "substance_unit", "volume"])
    path = table.file("file")
    options = {key: value for key, value in table.entries.items() if key != "file"}
    options |= {"volume": document.get("volume")} if "volume" in document else {}
    if path == document.path and path.suffix.lower() in SBML_SUFFIXES:
        return read_sbml(path, mesh, **options)
    with table.at():
        return read_sbml(path, mesh, **options)
