"""The manual's hooks, on a small repository. `make docs` builds the real one."""

import logging
import re
import tomllib
from pathlib import Path

import pytest

import pnp
from lab.manual import reference

pytest.importorskip("mkdocs", reason="needs the docs extra")

import yaml  # noqa: E402
from mkdocs.commands.build import build  # noqa: E402
from mkdocs.config import load_config  # noqa: E402

from lab.manual.docstrings import as_markdown  # noqa: E402

ROOT = Path(__file__).parents[2]
CONFIG = f"""
site_name: test
site_url: https://manual.example/
use_directory_urls: false
hooks: ['{ROOT / "lab" / "manual" / "hooks.py"}']
theme: {{name: readthedocs, highlightjs: false}}
plugins: []
nav: [README.md, Pages: [API: docs/api.md]]
"""
REPOSITORY = {
    "mkdocs.yml": CONFIG,
    "README.md": "# Home\n[API](docs/api.md), [licence](LICENSE), [a peer](https://example.org/)",
    "LICENSE": "Free to use",
    "docs/api.md": "# API\n[card](../models/README.md)\n\n[script](../examples/one.py)\n",
    "models/README.md": "# Card\n[back](../docs/api.md)\n\n| Flag | Use |\n|---|---|\n| `cpu\\|cuda` | Either |",
    "examples/one.py": "the_answer = 42",
    "private.md": "# Nothing links here",
}


@pytest.fixture
def built(tmp_path, caplog):
    """Builds the site with some more files, and gives its folder and the warnings that `--strict` would count."""

    def built(more):
        for name, text in (REPOSITORY | more).items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text, encoding="utf-8")
        build(load_config(str(tmp_path / "mkdocs.yml")))
        warnings = [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]
        return tmp_path / "site", warnings

    return built


def test_links_out_of_docs_lead_to_pages_and_a_new_page_is_listed(built):
    site, warnings = built({"docs/new.md": "# New"})
    assert not warnings
    home = (site / "index.html").read_text(encoding="utf-8")
    api = (site / "docs" / "api.html").read_text(encoding="utf-8")
    assert 'href="LICENSE.html"' in home
    assert "Free to use" in (site / "LICENSE.html").read_text(encoding="utf-8")
    assert 'href="../models/index.html"' in api
    assert "<code>cpu|cuda</code>" in (site / "models" / "index.html").read_text(encoding="utf-8")
    assert "the_answer" in api
    assert 'href="docs/new.html"' in home
    assert not list(site.glob("private*"))


@pytest.mark.parametrize(
    ("text", "named"),
    [("[gone](../examples/gone.py)", "gone.py"), ("![badge](https://example.org/badge.png)", "another host")],
)
def test_a_broken_link_or_a_foreign_picture_is_a_warning(text, named, built):
    _, (warning,) = built({"docs/new.md": text})
    assert named in warning


def test_the_reference_has_every_name_that_the_api_page_spells_out():
    api = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    tasks = re.findall(r"^    pnp\.(\w+)\(", api, re.MULTILINE)
    classes = re.findall(r"^\| `([A-Z]\w+)\(", api, re.MULTILINE)
    assert "deblur" in tasks and "Radon" in classes
    listed = re.findall(r"^::: .*\.(\w+)$", "".join(reference.pages().values()), re.MULTILINE)
    assert {*tasks, *classes, *pnp.solvers.SOLVERS} <= set(listed)


def test_references_become_paragraphs_and_examples_stay_whole():
    docstring = "References\n----------\nA. One and B.\nTwo, 2001.\nC. Three, 2002.\n\nExamples\n--------\n>>> 1.\n1.0"
    assert as_markdown(docstring) == docstring.replace("2001.\n", "2001.\n\n")


def test_the_citation_is_of_this_release():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert citation["title"] == project["name"]
    assert citation["version"] == project["version"] == pnp.__version__
    assert citation["license"] == project["license"]
