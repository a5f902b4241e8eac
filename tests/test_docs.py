"""The manual's examples run, its links lead somewhere, and its reference is current."""

import pathlib
import re
import runpy

import pytest

from tests.problems import cases

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = ["derivatives.md", "diffrax.md", "driven.md", "fitting.md", "models.md", "structures.md"]
SLOW += ["constraints.md", "energies.md", "events.md", "systems.md", "waves.md"]


def examples(page):
    """Blocks marked `py` are fragments for settings that a test cannot reproduce in place."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", cases({p.name: p for p in PAGES if examples(p)}, slow=SLOW))
def test_examples_run(page):
    namespace = {"__name__": __name__}
    for block in examples(page):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_reference_matches_the_docstrings():
    builder = runpy.run_path(str(ROOT / "docs" / "build_reference.py"))
    assert builder["TARGET"].read_text(encoding="utf-8") == builder["build"]()
