"""Writing a result in the format that a file's name asks for."""

from pathlib import Path

from rdmepar.errors import InputError
from rdmepar.results.data import ResultData

NATIVE = ".vtkhdf"


def check_suffix(path: Path) -> None:
    if path.suffix not in (NATIVE, ".pvd", ".csv"):
        raise InputError(
            f"{path}: the name must end in .vtkhdf (the whole result), .pvd (older ParaView) or .csv (totals)"
        )


def save(result: ResultData, path: Path) -> None:
    check_suffix(path)
    if path.suffix == NATIVE:
        from rdmepar.results.io import vtkhdf

        vtkhdf.write(result, path)
    elif path.suffix == ".pvd":
        from rdmepar.results.io import pvd

        pvd.write(result, path)
    else:
        from rdmepar.results.io.table import write_table

        columns = [result.times.tolist(), *(result.total(name).tolist() for name in result.names)]
        write_table(path, ["time (s)", *result.names], zip(*columns, strict=True))
