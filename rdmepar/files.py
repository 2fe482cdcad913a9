"""Reading text as people save it, and writing files so that a crash leaves the old one whole."""

import codecs
import glob
import os
import secrets
import shutil
import tempfile
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, ClassVar

from rdmepar.errors import InputError, SimulationError, quote

PathLike = str | os.PathLike[str]

_PATIENCE = (0.0, 0.05, 0.2, 0.5, 1.0)  # s between tries; a virus scanner holds a new file for a moment
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"expected the name of a file, not {quote(path)}")
    return Path(os.path.expanduser(path))


def check_readable(path: Path, largest: int) -> None:
    try:
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"cannot open the file ({error.strerror}); check its name and folder") from None
    if not path.is_file():
        raise InputError("this is not a file; name a file, not a folder or a device")
    if not os.access(path, os.R_OK):
        raise InputError("no permission to read the file")
    if size == 0:
        raise InputError("the file is empty")
    if size > largest:
        raise InputError(f"the file has {size / 2**20:,.0f} MB, over the limit of {largest / 2**20:,.0f} MB")


def beside(path: Path, name: str) -> Path:
    """The file of that name in the same folder, in whatever capitals."""
    wanted = path.with_name(name)
    return (
        wanted
        if wanted.exists()
        else next((p for p in path.parent.iterdir() if p.name.lower() == name.lower()), wanted)
    )


def decode(data: bytes) -> str:
    """Text with Unix line ends, from UTF-8, UTF-16, UTF-32 or a Western code page."""
    marked = [encoding for mark, encoding in _MARKS if data.startswith(mark)]
    if not marked and len(data) > 3 and (data[0] == 0) != (data[1] == 0) and (data[2] == 0) != (data[3] == 0):
        marked = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in [*marked[:1], "utf-8", "cp1252", "latin-1"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        break
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def read_text(path: Path, largest: int) -> str:
    check_readable(path, largest)
    return decode(path.read_bytes())


def check_writable(path: Path) -> None:
    """Make the folder of `path`, and fail now if no file can be put there."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file")
    probe = _temporary_name(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write in the folder {path.parent} ({error.strerror}); choose another") from None


@contextmanager
def write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise SimulationError(f"cannot write {path} ({cause}); free some space or choose another folder") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary name to write to, and rename it to `path` once it is whole."""
    check_writable(path)
    temporary = _temporary_name(path)
    try:
        with write_errors(path):
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            _put_in_place(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


class HeldFile:
    """Open for reading for as long as it lives, and readable even once its name is another file's."""

    _all: ClassVar[weakref.WeakSet["HeldFile"]] = weakref.WeakSet()

    def __init__(self, path: Path) -> None:
        self._hold(path.open("rb"))
        self._all.add(self)

    def _hold(self, file: IO[bytes]) -> None:
        self.file, self.close = file, weakref.finalize(self, file.close)

    @classmethod
    def let_go_of(cls, path: Path) -> None:
        """Those who hold it go on with a copy."""
        for held in list(cls._all):
            if not held.file.closed and os.path.samestat(os.fstat(held.file.fileno()), path.stat()):
                copy = tempfile.TemporaryFile()  # noqa: SIM115
                held.file.seek(0)
                shutil.copyfileobj(held.file, copy)
                held.close()
                held._hold(copy)


def _once_free(path: Path, action: Callable[[], object]) -> bool:
    """Windows neither replaces nor deletes a file that is open. False if it stays so."""
    for pause in _PATIENCE:
        try:
            action()
            return True
        except PermissionError:
            with suppress(FileNotFoundError):
                HeldFile.let_go_of(path)
            time.sleep(pause)
    return False


def _put_in_place(temporary: Path, path: Path) -> None:
    if not _once_free(path, lambda: temporary.replace(path)):
        kept = temporary.rename(path.with_stem(f"{path.stem}-{secrets.token_hex(2)}"))
        raise SimulationError(f"{path} is protected, or open in another program; the new file is {kept}")


def remove(path: Path) -> None:
    if not _once_free(path, path.unlink):
        raise SimulationError(f"{path} is protected, or open in another program; close it, or choose another output")


def remove_leftovers(path: Path) -> None:
    """The temporary files of a writer of `path` that was killed. Only for one who has the sole right to write it."""
    for leftover in path.parent.glob(glob.escape(_temporary_prefix(path)) + "*.tmp*"):
        leftover.unlink(missing_ok=True)


def _temporary_prefix(path: Path) -> str:
    return f".{path.name[-200:]}."


def _temporary_name(path: Path) -> Path:
    return path.with_name(f"{_temporary_prefix(path)}{secrets.token_hex(4)}.tmp{path.suffix}")
