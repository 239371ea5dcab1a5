"""The manual's code runs, its links lead somewhere, and its reference is complete."""

import ast
import importlib
import inspect
import math
import re
from pathlib import Path

import pytest

import mfbo
from mfbo.cli.main import main
from tests.support import DEVICE, SMALL_WORK

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "notebooks" / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


WITH_CODE = [page for page in PAGES if blocks(page, "python")]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
@pytest.mark.slow
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    """As on a machine with a GPU, a simulated device is a study's default, and the page's tensors are on the CPU."""
    monkeypatch.setattr("mfbo.numerics.devices._default_device", lambda: DEVICE)
    monkeypatch.setattr("mfbo.numerics.devices.SMALL_WORK", SMALL_WORK)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.parametrize("page", ["command-line.md", "spaces.md", "calibration.md", "projects.md"])
def test_a_pages_study_file_is_valid(tmp_path, page):
    (tmp_path / "s.toml").write_text(blocks(ROOT / "docs" / page, "toml")[0])
    assert main(["ask", str(tmp_path / "s.toml")]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_notebook_is_listed():
    listed = (ROOT / "notebooks" / "README.md").read_text()
    assert [path.name for path in ROOT.glob("notebooks/*.ipynb") if f"({path.name})" not in listed] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_to_sections_lead_to_headings(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text())
    assert [link for link in links if link[1] not in anchors(page.parent / (link[0] or page.name))] == []


@pytest.mark.parametrize("module", ["mfbo", *(f"mfbo.{name}" for name in mfbo._MODULES if name != "errors")])
def test_every_exported_name_is_in_the_reference_and_has_a_docstring(module):
    module, reference = importlib.import_module(module), (ROOT / "docs" / "api.md").read_text()
    assert [name for name in module.__all__ if f"`{name}" not in reference or not getattr(module, name).__doc__] == []


def documented_calls():
    """Each `name(arguments)` of the reference, with the object that it names."""
    modules, text = (
        [mfbo, *(importlib.import_module(f"mfbo.{name}") for name in mfbo._MODULES)],
        (ROOT / "docs" / "api.md").read_text(),
    )
    for table in text.split("\n\n"):
        for name, arguments in re.findall(r"`(?:Study\.)?(\w+)\(([^`]*)\)`", table):
            owners = [mfbo.Study] if table.startswith("| On a study") else modules
            if owner := next((owner for owner in owners if callable(getattr(owner, name, None))), None):
                yield pytest.param(getattr(owner, name), arguments, id=name)


@pytest.mark.parametrize(("function", "arguments"), list(documented_calls()))
def test_the_reference_gives_each_signature_as_the_code_has_it(function, arguments):
    actual = {name: p for name, p in inspect.signature(function).parameters.items() if name != "self"}
    listed, is_keyword = [], False
    for word in filter(None, map(str.strip, re.split(r",(?![^(]*\))", arguments))):
        name, _, default = word.lstrip("*").partition("=")
        is_keyword |= word == "*"
        if name and name != "...":
            listed.append(name)
            assert word[0] == "*" or (actual[name].kind is inspect.Parameter.KEYWORD_ONLY) == is_keyword, name
            expected = (
                math.inf if default == "inf" else ast.literal_eval(default) if default else inspect.Parameter.empty
            )
            assert actual[name].default == (
                pytest.approx(expected, rel=0.01) if isinstance(expected, float) else expected
            ), name
    assert listed == [name for name in actual if name in listed]
    assert "..." in arguments or set(actual) - set(listed) <= {"log", "X_pending", "seed", "kwargs"}
