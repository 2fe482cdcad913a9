"""Read runs of numbers from the text or binary body of a mesh file."""

import warnings

import numpy as np

from rdmepar.errors import InputError, quote
from rdmepar.mesh.raw import whole_numbers


def parse_numbers(text: str | bytes) -> np.ndarray:
    """Return all the numbers in `text`, which white space separates."""
    if not text.strip():
        return np.zeros(0)
    try:
        with warnings.catch_warnings(action="error"):
            return np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        word = next((word for word in text.split() if not _is_number(word)), text[:20])
        shown = word.decode("latin-1") if isinstance(word, bytes) else word
        mend = "write decimals with a point" if "," in shown else "export the mesh again"
        raise InputError(f"found {quote(shown, 30)} where a number should be; {mend}") from None


def _is_number(word: str | bytes) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def _check_enough(wanted: int, left: int) -> None:
    if not 0 <= wanted <= left:
        raise InputError("the file holds less than its header claims: it is truncated or damaged; export it again")


class TextNumbers:
    def __init__(self, text: str | bytes) -> None:
        self._values = parse_numbers(text)
        self.position = 0

    @property
    def rest(self) -> np.ndarray:
        return self._values[self.position :]

    def floats(self, count: int) -> np.ndarray:
        _check_enough(count, len(self.rest))
        self.position += count
        return self._values[self.position - count : self.position]

    def integers(self, count: int) -> np.ndarray:
        return whole_numbers(self.floats(count))

    def sizes(self, count: int) -> np.ndarray:
        return self.integers(count)

    def size(self) -> int:
        return int(self.sizes(1)[0])


class BinaryNumbers:
    def __init__(self, data: bytes, position: int, byte_order: str, size_bytes: int) -> None:
        self._data = data
        self.position = position
        self.byte_order = byte_order
        self._size_bytes = size_bytes

    def take(self, dtype: np.dtype, count: int) -> np.ndarray:
        _check_enough(count * dtype.itemsize, len(self._data) - self.position)
        values = np.frombuffer(self._data, dtype.newbyteorder(self.byte_order), count, self.position)  # type: ignore[arg-type]
        self.position += values.nbytes
        return values

    def peek_integers(self, most: int) -> np.ndarray:
        count = min(most, (len(self._data) - self.position) // 4)
        return np.frombuffer(self._data, f"{self.byte_order}i4", count, self.position)

    def floats(self, count: int) -> np.ndarray:
        return self.take(np.dtype("f8"), count).astype(float)

    def integers(self, count: int) -> np.ndarray:
        return self.take(np.dtype("i4"), count).astype(np.int64)

    def sizes(self, count: int) -> np.ndarray:
        return self.take(np.dtype(f"i{self._size_bytes}"), count).astype(np.int64)

    def size(self) -> int:
        return int(self.sizes(1)[0])


Numbers = TextNumbers | BinaryNumbers
