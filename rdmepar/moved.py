"""The import paths of earlier releases, each of which leads to the module that has taken its place."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# An entry for a folder also stands for each module in it that has kept its name.
_SUCCESSORS = {
    "coarse": "solvers.pde",
    "coarse.multigrid": "solvers.pde.krylov.multigrid",
    "coarse.pde": "solvers.pde.solver",
    "fine": "solvers",
    "fine.alias": "kernels.alias",
    "fine.bounds": "solvers.ssa.caps",
    "fine.calendar": "solvers.nrm.calendar_queue",
    "fine.candidates": "solvers.ssa.candidates",
    "fine.chemistry": "system.firing.chemistry",
    "fine.clock": "solvers.clock.solver",
    "fine.counts": "solvers.ssa.sum_tree",
    "fine.heap": "kernels.heap",
    "fine.intrinsics": "kernels.intrinsics",
    "fine.lanes": "solvers.ssa.side_by_side",
    "fine.listing": "solvers.ssa.molecule_list.layout",
    "fine.measure": "solvers.nrm.poisson_points",
    "fine.memory": "kernels.memory",
    "fine.mixed": "solvers.ssa.direct",
    "fine.molecules": "solvers.ssa.molecule_list.plan",
    "fine.molecules_kernel": "solvers.ssa.molecule_list.kernel",
    "fine.nrm": "solvers.nrm.solver",
    "fine.nrm_kernel": "solvers.nrm.kernel",
    "fine.random": "kernels.random",
    "fine.rate_units": "solvers.nrm.rate_units",
    "fine.ssa": "solvers.ssa.solver",
    "fine.ziggurat": "kernels.ziggurat",
    "jit": "kernels.jit",
    "mesh.assemble": "mesh.build.assemble",
    "mesh.closed_surface": "mesh.build.surfaces.closed_surface",
    "mesh.cracks": "mesh.build.cracks",
    "mesh.cutting": "mesh.build.images.cutting",
    "mesh.filling": "mesh.build.surfaces.filling",
    "mesh.formats": "mesh.io.formats",
    "mesh.image_parts": "mesh.build.images.image_parts",
    "mesh.images": "mesh.build.images.meshing",
    "mesh.kept": "mesh.build.surfaces.kept",
    "mesh.mesher": "mesh.build.surfaces.mesher",
    "mesh.moments": "mesh.discretise.moments",
    "mesh.quality": "mesh.discretise.quality",
    "mesh.reading": "mesh.io.reading",
    "mesh.refinement": "mesh.build.refinement",
    "mesh.repair": "mesh.build.repair",
    "mesh.shapes": "mesh.build.shapes",
    "mesh.stored": "mesh.io.stored",
    "mesh.subdivision": "mesh.build.subdivision",
    "mesh.surface_parts": "mesh.build.surfaces.surface_parts",
    "mesh.vtu": "mesh.io.vtu",
    "mesh.weights": "mesh.discretise.weights",
    "methods.parareal.overlap.guesses": "methods.parareal.overlap.coarse",
    "methods.parareal.overlap.relay": "methods.parareal.overlap.scheduler",
    "model.dimensions": "model.expressions.dimensions",
    "model.expression": "model.expressions.parser",
    "model.functions": "model.expressions.functions",
    "model.sbml": "model.io.sbml",
    "model.scope": "model.expressions.scope",
    "model.singularities": "model.expressions.singularities",
    "model.table_file": "model.io.table_file",
    "model.time_course": "model.expressions.time_course",
    "model.titles": "model.io.titles",
    "model.toml_file": "model.io.toml_file",
    "model.toml_mesh": "model.io.toml_mesh",
    "model.toml_tables": "model.io.toml_tables",
    "model.tree": "model.expressions.tree",
    "parareal": "methods.parareal",
    "parareal.driver": "methods.parareal.iteration",
    "results.charts": "results.plots.charts",
    "results.conversions": "results.io.conversions",
    "results.loading": "results.io.reading",
    "results.pvd": "results.io.pvd",
    "results.rendering": "results.plots.rendering",
    "results.saving": "results.io.saving",
    "results.scene": "results.plots.scene",
    "results.table": "results.io.table",
    "results.vtk_arrays": "results.io.vtk_arrays",
    "results.vtkhdf": "results.io.vtkhdf",
    "run.cautions": "run.diagnostics",
    "run.correction": "methods.parareal.correction",
    "run.in_slices": "methods.parareal.propagators",
    "run.methods": "methods.parareal.method",
    "run.mismatch": "methods.parareal.mismatch",
    "run.serial": "methods.serial",
    "run.simulate": "simulation",
    "solvers.chemistry": "system.firing.chemistry",
    "solvers.conditions": "system.firing.conditions",
    "solvers.pde.gmres": "solvers.pde.krylov.gmres",
    "solvers.pde.multigrid": "solvers.pde.krylov.multigrid",
    "solvers.split.births": "solvers.split.accuracy.births",
    "solvers.split.blocks": "operators.subdomains",
    "solvers.split.bursts": "solvers.split.accuracy.bursts",
    "solvers.split.direct": "operators.reactions.direct",
    "solvers.split.draws": "kernels.splitmix",
    "solvers.split.layout": "operators.diffusion.layout",
    "solvers.split.leap": "operators.reactions.tau_leaping",
    "solvers.split.outputs": "solvers.split.dense_output",
    "solvers.split.pairs": "solvers.split.accuracy.pairs",
    "solvers.split.react": "operators.reactions.react",
    "solvers.split.step_size": "solvers.split.accuracy.step_size",
    "solvers.split.stepper": "solvers.split.composition",
    "solvers.split.subvolume": "operators.reactions.subvolume",
    "solvers.split.thresholds": "solvers.split.accuracy.thresholds",
    "solvers.split.trade": "operators.diffusion.exchange",
    "solvers.split.walk": "operators.diffusion.walk",
    "system.build": "system.compiler.build",
    "system.channels": "system.compiler.reactions",
    "system.derivatives": "system.programs.derivatives",
    "system.intervals": "system.programs.intervals",
    "system.path": "solvers.trajectory",
    "system.program": "system.programs.program",
    "system.tables": "system.programs.tables",
    "workers.pool": "workers.processes",
}


# These public names were in modules whose successors do not have them.
_PUBLIC_NAMES = {"model.toml_file": ["read_model"], "results.loading": ["load_result"], "run.methods": ["Pde"]}


def _successor(name: str) -> str | None:
    folder, _, module = name.rpartition(".")
    if name in _SUCCESSORS:
        return _SUCCESSORS[name]
    if folder in _SUCCESSORS:
        return f"{_SUCCESSORS[folder]}.{module}"
    return None


class _Finder:
    """Python asks this last, so it sees only the modules that have no file."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        successor = _successor(name.removeprefix("rdmepar.")) if name.startswith("rdmepar.") else None
        if successor is None:
            return None
        try:
            module = importlib.import_module(f"rdmepar.{successor}")
        except ModuleNotFoundError:
            return None
        return ModuleSpec(name, self, loader_state=module, is_package=hasattr(module, "__path__"))  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to make an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        successor = module.__spec__.loader_state
        vars(module).update({name: value for name, value in vars(successor).items() if not name.startswith("__")})
        for name in _PUBLIC_NAMES.get(module.__name__.removeprefix("rdmepar."), []):
            setattr(module, name, getattr(sys.modules["rdmepar"], name))


def install() -> None:
    sys.meta_path.append(_Finder())
