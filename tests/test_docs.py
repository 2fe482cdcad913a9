"""The code in the README and the manual runs as written."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import rdmepar as rp
from rdmepar.cli import main
from tests.support import ROOT

BLOCK = re.compile(r'^```(python|toml|console)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
PAGES = [page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if BLOCK.search(page.read_text())]


@pytest.mark.filterwarnings("error::rdmepar.RdmeparWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    shutil.copytree(ROOT / "meshes", "meshes")
    shutil.copy(ROOT / "meshes/rod.msh", ".")
    names = {}
    for language, title, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "toml":
            Path(title).write_text(text)
            assert rp.read_model(title).species
        else:
            assert all(main(shlex.split(line.removeprefix("$ rdmepar"))) == 0 for line in text.splitlines())
