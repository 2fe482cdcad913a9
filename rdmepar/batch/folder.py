"""A batch's output folder: one file to a run, an index, and a note of what the batch is."""

import json
import shutil
import time
from pathlib import Path

from rdmepar.batch.runs import INDEX, Run, index_rows
from rdmepar.errors import InputError
from rdmepar.files import check_writable, remove, replacing
from rdmepar.results.io.table import write_table
from rdmepar.run.checkpoint import check_same

FORMAT_VERSION = 1
_NOTE = "batch.json"
_RUN_FILES = "*_" + "[0-9a-f]" * 8 + "_run[0-9]*.vtkhdf"


class Folder:
    def __init__(self, path: Path, resume: bool, overwrite: bool) -> None:
        if path.is_file():
            raise InputError(f"{path} is a file; several runs need a folder")
        check_writable(path / INDEX)
        self.path, self._overwrite, self._written_at = path, overwrite, 0.0
        is_used = (path / INDEX).exists() or any(path.glob(_RUN_FILES + "*"))
        if is_used and not (resume or overwrite):
            raise InputError(
                f"{path} holds results already; choose another folder, replace them with overwrite (--overwrite), "
                "or carry on with resume (--resume)"
            )
        self._earlier = self._read_note() if resume and (path / _NOTE).exists() else None

    @property
    def earlier_seed(self) -> int | None:
        return self._earlier["seed"] if self._earlier else None

    @property
    def earlier_methods(self) -> list[str]:
        return [stored.get("method", "") for stored in self._earlier["cases"].values()] if self._earlier else []

    def earlier_fingerprint(self, identity: str) -> dict[str, str] | None:
        return self._earlier["cases"].get(identity) if self._earlier else None

    def _read_note(self) -> dict:
        try:
            note = json.loads((self.path / _NOTE).read_text())
            if note["format"] <= FORMAT_VERSION:
                return {"seed": int(note["seed"]), "runs": int(note["runs"]), "cases": dict(note["cases"])}
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{self.path / _NOTE} is damaged; delete it, and resume with the batch's seed") from None
        raise InputError(f"the batch in {self.path} is from a newer rdmepar; upgrade to resume it")

    def begin(self, seed: int, runs: int, fingerprints: dict[str, dict[str, str]]) -> None:
        """A resumed batch may have more runs and cases than before, but none that has changed or gone."""
        if self._earlier:
            check_same({"seed": str(self._earlier["seed"])}, {"seed": str(seed)}, self.path)
            if runs < self._earlier["runs"]:
                raise InputError(
                    f"the batch in {self.path} has {self._earlier['runs']} runs; resume with as many or more"
                )
            for identity, stored in self._earlier["cases"].items():
                check_same(stored, fingerprints.get(identity, {"mesh or sweep": ""}), self.path)
        if self._overwrite:
            for old in self.path.glob(_RUN_FILES):
                remove(old)
            for old in self.path.glob(_RUN_FILES + ".checkpoint"):
                shutil.rmtree(old)
        with replacing(self.path / _NOTE) as temporary:
            temporary.write_text(
                json.dumps({"format": FORMAT_VERSION, "seed": seed, "runs": runs, "cases": fingerprints}, indent=1)
            )

    def write_index(self, runs: list[Run], at_once: bool = True) -> None:
        if at_once or time.monotonic() - self._written_at > 2 + len(runs) * 1e-4:
            write_table(self.path / INDEX, *index_rows(runs))
            self._written_at = time.monotonic()
