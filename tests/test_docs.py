"""Every example in the manual and in docstrings runs, and the reference is complete."""

import doctest
import importlib
import inspect
import re
import sys
from pathlib import Path

import pytest

import gpso_jax as gpso

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("gpso_jax/**/*.py"))
    if ">>>" in path.read_text("utf-8")
]
FENCED = re.compile(r"^```(\w*)[^\n]*\n(.*?)^```$", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture
def new_session(float32, tmp_path, monkeypatch):
    """What a reader starts with: 32 bits and an empty directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.slow
@each_page
def test_the_examples_of_a_page_run_in_order(page, new_session):
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in FENCED.finditer(text):
        if block[1] == "python":
            padding = "\n" * text.count("\n", 0, block.start(2))  # For true line numbers.
            exec(compile(padding + block[2], str(page), "exec"), namespace)


@pytest.mark.slow
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstring_examples_run(module, new_session):
    outcome = doctest.testmod(importlib.import_module(module))
    assert outcome.attempted and not outcome.failed


def prose(page):
    return FENCED.sub("", page.read_text("utf-8"))


@each_page
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_has_every_public_name_and_argument():
    words = set(re.findall(r"\w+", " ".join(re.findall("`(.*?)`", prose(ROOT / "docs/api.md")))))
    names = set(gpso.Status.__members__)
    for module in (gpso, gpso.report, gpso.suites, gpso.testing):
        for name in module.__all__:
            names.add(name)
            value = getattr(module, name)
            if callable(value) and value is not gpso.Status:
                names.update(inspect.signature(value).parameters)
    assert not names - words
