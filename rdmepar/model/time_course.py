"""A function of time that is given by its rows."""

import csv
import itertools
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rdmepar import limits, units
from rdmepar.errors import InputError, located, quote
from rdmepar.files import read_text
from rdmepar.units import Dimension

_UNIT = re.compile(r"[^(\[]*?(?:\((.*)\)|\[(.*)\]|(?: / | in )(.+))\s*")
_NO_UNIT = ("", "-", "1", "a.u.", "au", "AU", "a.u", "arb.", "norm.")


@dataclass(eq=False)
class TimeCourse:
    """It holds its first value before its rows, and its last after them. Two rows of one time make a jump."""

    name: str
    times: np.ndarray
    values: np.ndarray
    is_linear: bool
    period: float  # or infinite

    def __call__(self, time: Any) -> Any:
        time = np.mod(time, self.period) if self.period < math.inf else time
        if self.is_linear:
            return np.interp(time, self.times, self.values)
        return self.values[np.maximum(np.searchsorted(self.times, time, "right") - 1, 0)]

    def next_row(self, time: float) -> float:
        """The time of the first that is no earlier."""
        begun = math.floor(time / self.period) * self.period if self.period < math.inf else 0.0
        later = begun + np.append(self.times, self.period)
        return max(float(later[min(int(np.searchsorted(later, time)), len(self.times))]), time)

    def __repr__(self) -> str:
        return self.name


def make_time_course(name: str, times: np.ndarray, values: np.ndarray, is_linear: bool, period: Any) -> TimeCourse:
    if len(times) != len(values) or not len(times):
        raise InputError(f"it has {len(times):,} times and {len(values):,} values; give one or more, as many of each")
    if len(back := np.flatnonzero(np.diff(times) < 0)):
        row = back[0] + 1
        raise InputError(f"it goes back in time, to {times[row]:g} s after {times[row - 1]:g} s; sort its rows")
    if period is None:
        return TimeCourse(name, times, values, is_linear, math.inf)
    length = units.positive(period, units.TIME, "period")
    if times[0] < 0 or times[-1] > length * (1 + 1e-12):
        raise InputError(f"its times must lie within one period, from 0 to {length:g} s")
    times = np.concatenate([times[-1:] - length, np.minimum(times, length), times[:1] + length])
    return TimeCourse(
        name, np.maximum.accumulate(times), np.concatenate([values[-1:], values, values[:1]]), is_linear, length
    )


def column(given: Any, what: str) -> tuple[np.ndarray, Dimension | None]:
    """Numbers, or quantities of one kind."""
    if not units.is_sequence(given):
        raise InputError(f"{what} must be a sequence, not {quote(given)}")
    if hasattr(given, "magnitude"):
        size, dimension = units.parse(type(given)(1, given.units))
        return size * column(given.magnitude, what)[0], dimension
    if (array := np.asarray(given)).dtype.kind in "fiub":
        if len(bad := np.flatnonzero(~np.isfinite(array))):
            raise InputError(f"{what} has {array[bad[0]]} in row {bad[0] + 1}; fill it in, or leave the row out")
        return array.astype(float), None
    quantities = [units.parse(entry) for entry in given]
    kinds = {quantity.dimension for quantity in quantities if quantity.value or quantity.dimension}
    if len(kinds) > 1:
        raise InputError(f"{what} mixes units of different kinds, or some with none; give all the same kind")
    return np.array([quantity.value for quantity in quantities]), next(iter(kinds), None)


def read_columns(path: Path) -> list[tuple[np.ndarray, Dimension | None]]:
    """The two columns of a CSV file, as a spreadsheet of any country saves it."""
    with located(path):
        lines = [(n, line) for n, line in enumerate(read_text(path, limits.MODEL_FILE_BYTES).split("\n"), 1)]
        lines = [(n, line) for n, line in lines if line.strip(' \t,;"\xa0') and not _is_comment(line)]
        last = re.sub(r'"[^"]*"', "0", lines[-1][1].strip()) if lines else ""
        delimiter = next((sign for sign in ";\t," if sign in last), " ")
        try:
            rows = [(n, _cells(line, delimiter)) for n, line in lines]
        except csv.Error as error:
            raise InputError(f"this is not a CSV file ({error}); save it as CSV") from None
        rows = _without_empty_columns(rows)
        heads = [*itertools.takewhile(lambda cells: not any(map(units.starts_with_number, cells)), dict(rows).values())]
        titles, rows = _titles(heads), rows[len(heads) :]
        if not rows:
            raise InputError("it has no rows of numbers; a table needs rows of two: time, and value")
        for number, cells in [*rows, (1, titles)]:
            if len(cells) != 2:
                raise InputError(f"line {number} has {len(cells)} columns; a table needs rows of two: time, and value")
        return [_numbers(title, [(n, cells[i]) for n, cells in rows], delimiter) for i, title in enumerate(titles)]


def _is_comment(line: str) -> bool:
    """A spreadsheet's error in the first column, such as #DIV/0!, is not one."""
    return bool(re.match(r'\s*"?(#|sep=|```)', line)) and not re.match(r'\s*"?#[^\d\s.][^\s,;]*[,;\t]"?-?\d', line)


def _without_empty_columns(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    used = {index for _, cells in rows for index, cell in enumerate(cells) if cell}
    return [(number, [cell for index, cell in enumerate(cells) if index in used]) for number, cells in rows]


def _titles(heads: list[list[str]]) -> list[str]:
    """The last row above the numbers names the columns, or gives their units alone."""
    if len(heads) > 1 and heads[-1][0] in ("s", "ms", "us", "µs", "μs", "min", "h"):
        return [f"({unit})" for unit in heads[-1]]
    if any(sum(map(bool, cells)) > 1 for cells in heads[:-1]):
        raise InputError(f"it has {quote(heads[-1])} under its titles; keep one row of them, as 't (ms)'")
    return heads[-1] if heads else ["", ""]


def _cells(line: str, delimiter: str) -> list[str]:
    cells = [cell.strip() for cell in next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))]
    while len(cells) > 2 and not cells[-1]:
        cells.pop()
    return re.findall(r"\S+(?:\s+[(\[]\S+)?", line) if delimiter == " " and '"' not in line else cells


def _numbers(title: str, cells: list[tuple[int, str]], delimiter: str) -> tuple[np.ndarray, Dimension | None]:
    title, texts = units.plain(title), [units.plain(text) for _, text in cells]
    with_comma = [text for text in texts if "," in text]
    may_group = all(re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+", text) for text in with_comma) and delimiter != ";"
    if with_comma and (may_group or any("." in text for text in texts)):
        raise InputError(f"{quote(with_comma[0])} may have a separator of thousands; save the numbers without one")
    numbers = np.empty(len(texts))
    for row, text in enumerate(texts):
        is_number = re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", text, re.ASCII)
        numbers[row] = float(text.replace(",", ".")) if is_number else math.nan
        if not math.isfinite(numbers[row]):
            raise InputError(
                f"line {cells[row][0]} has {quote(text)} for a number; mend it (a unit goes in the header: 't (ms)')"
            )
    found = _UNIT.fullmatch(re.sub(r"^\[[^\]]*\]", "", title))  # as in "[Ca] (uM)"
    unit = next(filter(None, found.groups()), "").strip() if found else ""
    if not found and (joined := re.fullmatch(r".+[_/ ](ms|[uµμn]s|min|h|[muµμnp]?M)", title)):
        unit = joined[1]
    size, dimension = (1.0, None) if unit in _NO_UNIT else units.parse(unit if unit[0].isdigit() else f"1 {unit}")
    return size * numbers, dimension
