"""The rules of CONTRIBUTING.md about what may import what."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "mfbo"
ROWS = [
    *("store", "tables", "runners", "numerics", "core", "space", "kernels", "designs", "inference", "gp", "fitting"),
    *("models", "fidelities", "functionals", "acquisition", "optim", "report", "goals", "planning", "policies"),
    *("verification", "export", "study", "problems", "experiments", "plots", "cli"),
]
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in PACKAGE.rglob("*.py")
}


def imported(tree):
    """The package's modules that are imported anywhere in a tree, for type checkers too."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names |= {full if (full := f"{node.module}.{alias.name}") in TREES else node.module for alias in node.names}
    return names & set(TREES)


def row(module):
    """Modules at the top, such as `errors`, come before every folder."""
    folder = [*module.split("."), ""][1]
    return ROWS.index(folder) if folder in ROWS else -1


def test_a_folder_imports_only_from_those_above_it():
    inner = {name: tree for name, tree in TREES.items() if name not in ("mfbo", "mfbo.__main__")}
    assert [(name, other) for name, tree in inner.items() for other in imported(tree) if row(other) > row(name)] == []
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ROWS)


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: imported(tree) for name, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)
    graph["mfbo.errors"] = {"mfbo.study.study"}
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()


def test_no_function_imports_a_part_of_the_package():
    functions = [
        (name, node) for name, tree in TREES.items() for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)
    ]
    assert [(name, function.name) for name, function in functions if imported(function)] == []


def test_other_objects_private_members_are_seldom_used():
    def is_foreign(node):
        private = isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.endswith("__")
        of_named_tuples = ("_replace", "_asdict", "_fields")
        return (
            private and node.attr not in of_named_tuples and ast.unparse(node.value) not in ("self", "cls", "super()")
        )

    uses = [(name, ast.unparse(node)) for name, tree in TREES.items() for node in ast.walk(tree) if is_foreign(node)]
    assert len(uses) <= 25, uses
    assert [use for use in uses if use[0].startswith(("mfbo.plots", "mfbo.cli"))] == []


def test_storage_tables_and_runners_import_no_torch():
    light = [name for name in TREES if 0 <= row(name) <= ROWS.index("runners")]
    script = f"import sys, {', '.join(light)}; sys.exit('torch' in sys.modules)"
    assert len(light) > 10 and subprocess.run([sys.executable, "-c", script], cwd=PACKAGE.parent).returncode == 0


def test_no_class_but_the_study_has_more_than_25_methods():
    classes = [node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    methods = [(node.name, {each.name for each in node.body if isinstance(each, ast.FunctionDef)}) for node in classes]
    assert [name for name, own in methods if len(own) > 25] == ["Study"]
