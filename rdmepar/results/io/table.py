"""CSV that is safe to open in a spreadsheet."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from rdmepar.files import replacing

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def _inert(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe stands before it."""
    is_formula = isinstance(cell, str) and re.match(r"\s*[-=+@]|[\t\r\n]", cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)
