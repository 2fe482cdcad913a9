"""The code in the README and the manual runs as written."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import pytest

import rdmepar as rp
from docs import make_api
from rdmepar.cli import main
from tests.support import ROOT

BLOCK = re.compile(r'^```(python|toml|console)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
PAGES = [page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if BLOCK.search(page.read_text())]


@pytest.mark.filterwarnings("error::rdmepar.RdmeparWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    """In an empty folder, as a reader's is."""
    names = {}
    for language, title, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "toml":
            Path(title).write_text(text)
            assert rp.read_model(title).species
        else:
            assert all(main(shlex.split(line.removeprefix("$ rdmepar"))) == 0 for line in text.splitlines())


def test_the_api_page_is_whole_and_current():
    assert set(make_api.PUBLIC) == set(rp.__all__) - {"__version__"}
    assert make_api.PAGE.read_text("utf-8") == make_api.page(), "run make docs"
    for title, thing, parameters in make_api.entries():
        assert [one.name for one in parameters or [] if f"{one.name}: " not in inspect.getdoc(thing)] == [], title


@pytest.mark.parametrize("name", ["read_mesh", "Mesh", "Model", "read_model", "simulate", "Result", "ensemble"])
def test_the_example_in_a_docstring(name):
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(rp, name)), {"rp": rp}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert failed == 0 < attempted


def test_the_gallery_has_every_example(capsys):
    main(["example"])
    gallery = (ROOT / "docs/gallery.md").read_text("utf-8")
    for name in (line.split()[0] for line in capsys.readouterr().out.splitlines()):
        assert f"## `{name}`" in gallery and f"](images/{name}.png)" in gallery
