"""`rdmepar mesh`, `export` and `plot`"""

from argparse import Namespace

from rdmepar.errors import InputError, warn
from rdmepar.files import as_path
from rdmepar.loading import load_result
from rdmepar.mesh import quality
from rdmepar.mesh.reading import read_mesh


def mesh(arguments: Namespace) -> None:
    lines, diagnostics = quality.report(read_mesh(arguments.file, arguments.unit))
    print(arguments.file, *lines, sep="\n")
    for diagnostic in diagnostics:
        warn(diagnostic)


def export(arguments: Namespace) -> None:
    output = as_path(arguments.output)
    if output.exists() and not arguments.overwrite:
        raise InputError(f"{output} exists already; choose another name, or replace it with --overwrite")
    result = load_result(arguments.result)
    if result.partial:
        warn(f"{arguments.result} is partial: its run was interrupted")
    result.save(output)
    print(f"wrote {output}")


def plot(arguments: Namespace) -> None:
    source = as_path(arguments.result)
    kind = arguments.kind or (
        "view" if arguments.cut or arguments.time else "kymograph" if arguments.axis else "totals"
    )
    applies = {"kymograph": ["axis", "unit"], "view": ["cut", "time", "unit"], "animation": ["cut", "unit"]}
    for flag in ("axis", "cut", "time", "unit"):
        if getattr(arguments, flag) and flag not in applies.get(kind, []):
            raise InputError(f"--{flag} does not apply to --kind {kind}; leave it out, or choose another kind")
    ending = ".gif" if kind == "animation" else ".png"
    output = arguments.output or source.resolve().stem + ("" if kind == "totals" else f"_{kind}") + ending
    if source.is_dir():
        from rdmepar.batch.runs import load_ensemble

        if kind != "totals":
            raise InputError(f"a {kind} is of one run; name a file in {source}")
        load_ensemble(source).plot(arguments.species, path=output)
    else:
        result = load_result(source)
        first = (arguments.species or result.recorded or result.names)[0]
        look = {"cut": arguments.cut, "unit": arguments.unit}
        match kind:
            case "totals":
                result.plot(arguments.species, path=output)
            case "kymograph":
                result.plot_kymograph(first, arguments.axis, unit=arguments.unit, path=output)
            case "view":
                result.render(first, output, arguments.time, **look)
            case "animation":
                result.animate(first, output, **look)
            case "convergence":
                result.plot_convergence(path=output)
    print(f"wrote {output}")
