import re
from pathlib import Path

ROWS = [
    "numerics",
    "space",
    "kernels",
    "designs",
    "inference",
    "models",
    "acquisition",
    "optim",
    "goals",
    "study",
    "problems",
    "plots",
    "cli",
]


def test_a_folder_imports_only_from_those_above_it():
    package = Path(__file__).parents[1] / "mfbo"
    upward = [
        (str(path.relative_to(package)), name)
        for row, folder in enumerate(ROWS)
        for path in (package / folder).glob("*.py")
        for name in re.findall(r"^\s*(?:from|import) mfbo(?:\.| import )(\w+)", path.read_text(), re.M)
        if name in ROWS[row + 1 :]
    ]
    assert upward == [] and {path.parent.name for path in package.glob("*/__init__.py")} == set(ROWS)
