"""`rdmepar run`"""

import re
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rdmepar import limits, methods, units
from rdmepar.errors import InputError, located, quote, warn
from rdmepar.files import as_path
from rdmepar.loading import load_result
from rdmepar.methods.interface import Method
from rdmepar.model.io.toml_file import RUN_KEYS, SBML_SUFFIXES, model_of, open_document
from rdmepar.model.io.toml_tables import Table
from rdmepar.model.model import Model
from rdmepar.progress import shown
from rdmepar.run.job import check_seed, check_times
from rdmepar.simulation import simulate
from rdmepar.workers.executors import connect

_SBML_SPAN = 10  # s
_METHOD_FLAGS = ("overlap", "step", "threads")


def run(arguments: Namespace) -> int:
    document = open_document(as_path(arguments.model), methods.METHODS)
    table = document.table("run")
    flags = {key: value for key in RUN_KEYS if (value := getattr(arguments, key, None)) is not None}
    settings = {key: table.get(key) for key in RUN_KEYS if key in table} | flags
    fixed, sweep = _parameter_values(arguments.set, document.table("sweep").entries)
    models = [
        model_of(document, mesh and as_path(mesh), arguments.unit, arguments.volume)
        for mesh in arguments.mesh or [None]
    ]
    with located("--set"):
        models = [model.copy(parameters=fixed) if fixed else model for model in models]
    method = _with_flags(_method(table, settings, "method" in flags, models), arguments)
    paths = {key: flags.get(key) or table.file(key) for key in ("start", "continue_from") if key in settings}
    earlier: dict[str, Any] = {key: _result_or_batch(as_path(path)) for key, path in paths.items()}
    origin = float(earlier["continue_from"].times[-1]) if "continue_from" in earlier else 0.0
    with table.at():
        times = _times(settings, flags, document.path, origin)
        seed = check_seed(settings["seed"]) if "seed" in settings else None
        runs = units.whole(settings.get("runs", 1), "runs", 1, limits.RUNS)
        if "workers" in settings:
            units.whole(settings["workers"], "workers", 1, limits.WORKERS)
    is_batch = len(models) > 1 or bool(sweep) or runs > 1 or any(hasattr(one, "runs") for one in earlier.values())
    output = arguments.output or document.path.stem + ("_runs" if is_batch else ".vtkhdf")
    is_batch = is_batch or ("runs" in settings and not Path(output).suffix)
    if arguments.scheduler and not is_batch and not method.uses_workers:
        raise InputError("one serial run has no use for --scheduler; add --runs, or --method parareal")

    options: dict[str, Any] = {
        key: settings[key] for key in ("record", "regions", "checkpoint_every") if key in settings
    }
    options |= earlier
    options |= {"output": output, "resume": arguments.resume, "overwrite": arguments.overwrite}
    with connect(arguments.scheduler) as executor, shown(None, 0) as progress:
        if progress:
            progress("preparing (the first run on a machine compiles)", 0)
        if is_batch:
            from rdmepar.batch.ensemble import ensemble

            workers = settings.get("workers")
            outcome: Any = ensemble(
                models, times, runs, seed, workers, method, executor=executor, sweep=sweep, progress=progress, **options
            )
        else:
            method = method.on(settings.get("workers"), executor)
            outcome = simulate(models[0], times, seed, method, progress=progress, **options)
    print(f"{outcome}\nwrote {output}")
    return 1 if is_batch and outcome.failures else 0


def _result_or_batch(path: Path) -> Any:
    from rdmepar.batch.runs import load_ensemble

    return load_ensemble(path) if path.is_dir() else load_result(path)


def _method(table: Table, settings: dict[str, Any], from_flag: bool, models: list[Model]) -> Method:
    configured = {
        name: table.table(name).call(methods.named(name), hidden=["executor"])
        for name in methods.METHODS
        if name in table
    }
    with located("--method") if from_flag else table.at("method"):
        chosen = methods.resolve(settings.get("method"), models)
    return configured.get(chosen.name, chosen)


def _with_flags(method: Method, arguments: Namespace) -> Method:
    for option in _METHOD_FLAGS:
        if (value := getattr(arguments, option)) is not None:
            if not hasattr(method, option):
                owners = [name for name in methods.METHODS if hasattr(methods.named(name), option)]
                raise InputError(f"{method.name} has no use for --{option}; add --method {owners[0]}")
            with located(f"--{option}"):
                method = replace(method, **{option: value})
    return method


def _times(settings: dict[str, Any], flags: dict[str, Any], model: Path, origin: float) -> np.ndarray:
    if "times" in settings and "t_end" not in flags:
        if "t_end" in settings or "samples" in settings:
            raise InputError("give either times, or t_end and samples")
        return check_times(settings["times"])
    if "t_end" not in settings:
        if model.suffix.lower() not in SBML_SUFFIXES:
            raise InputError('say how long to run: t_end = "1 s" under [run], or --t-end')
        warn(f"SBML does not say how long to run, so the run ends at {_SBML_SPAN} s; change that with --t-end")
    end = units.positive(settings.get("t_end", _SBML_SPAN), units.TIME, "t_end")
    samples = units.whole(settings.get("samples", 101), "samples", 1, limits.OUTPUT_TIMES)
    return np.linspace(origin, end, samples) if samples > 1 and end > origin else np.array([end])


def _parameter_values(assignments: list[str], swept: dict[str, Any]) -> tuple[dict[str, str], dict[str, Any]]:
    """Those given one value, and those given several. The command line overrides the file's sweep."""
    given: dict[str, list[str]] = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not (name and equals and text):
            raise InputError(f"--set needs NAME=VALUE, not {quote(assignment)}")
        given.setdefault(name, []).extend(_listed(text))
    fixed = {name: values[0] for name, values in given.items() if len(values) == 1}
    return fixed, {name: values for name, values in (swept | given).items() if name not in fixed}


def _listed(text: str) -> list[str]:
    is_bracketed = text.startswith("[") and text.endswith("]")
    may_be_one_number = re.fullmatch(
        r"[^,.]*\d,\d[^,.]*|-?\d{1,3}(,\d{3})+(\.\d+)?[^,]*|-?\d{1,3}(\.\d{3})+,\d[^,.]*", text
    )
    if may_be_one_number and not is_bracketed and "(" not in text:
        raise InputError(f"--set: {quote(text)} has a comma; write decimals with a point, and a sweep as [1, 2]")
    return [value.strip().strip("\"'") for value in re.split(r",(?![^(]*\))", text[1:-1] if is_bracketed else text)]
