"""Every public name has an example in its docstring, and every example prints what it says."""

import doctest
import importlib
import inspect
import sys

import pytest
import torch

import mfbo

MODULES = ["acquisition", "designs", "errors", "kernels", "models", "optim", "plots", "problems"]
STUDY_METHODS = ["ask", "tell", "predict", "add_table", "verify", "amend"]
EXTRAS = {
    "mfbo.plots.": "matplotlib",
    "mfbo.problems.Beam": "skfem",
    "mfbo.problems.HeatedPlate": "skfem",
    "mfbo.problems.Poisson": "skfem",
}


def public_objects():
    """The public classes and functions, by their full names."""
    for module in [mfbo, *(importlib.import_module(f"mfbo.{name}") for name in MODULES)]:
        own = [name for name, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
        for name in getattr(module, "__all__", own):
            yield f"{module.__name__}.{name}", getattr(module, name)


def members_with_examples(objects):
    for name, owner in objects.items():
        for key, member in vars(owner).items() if inspect.isclass(owner) else ():
            if not key.startswith("_") and has_example(getattr(owner, key, member)):
                yield f"{name}.{key}", getattr(owner, key)


def has_example(value):
    """`__doc__` is not inherited, so a base class's example does not count."""
    return ">>> " in (value.__doc__ or "").partition("Examples:\n")[2]


PUBLIC = dict(public_objects())
DOCUMENTED = PUBLIC | dict(members_with_examples(PUBLIC))


@pytest.fixture
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def test_every_public_class_and_function_has_an_example():
    assert {"mfbo.Study", "mfbo.errors.FitWarning", "mfbo.plots.report"} <= set(PUBLIC)
    wanted = PUBLIC | {f"mfbo.Study.{name}": getattr(mfbo.Study, name) for name in STUDY_METHODS}
    lacking = {name for name, value in wanted.items() if name not in DOCUMENTED or not has_example(value)}
    assert lacking == set()


@pytest.mark.slow
@pytest.mark.usefixtures("closed_figures")
@pytest.mark.parametrize("name", DOCUMENTED)
def test_an_example_prints_what_it_says(name, tmp_path, monkeypatch):
    for start, package in EXTRAS.items():
        if name.startswith(start):
            pytest.importorskip(package)
    monkeypatch.chdir(tmp_path)
    text, report = inspect.getdoc(DOCUMENTED[name]), []
    examples = doctest.DocTestParser().get_doctest(text, {"mfbo": mfbo, "torch": torch}, name, None, 0)
    results = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(examples, out=report.append)
    assert results.attempted > 0
    if results.failed:
        pytest.fail("".join(report), pytrace=False)
