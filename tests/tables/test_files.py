import numpy as np
import openpyxl
import pytest

import mfbo
from mfbo.errors import DataWarning

RUNS = [(0.25, 1.0, 1.5), (0.25, 1 / 3, 1.125), (0.5, 1.0, 3.0)]


def imported(path, **options):
    meshes = mfbo.Discretization("mesh", [1.0, 1 / 3], [1, 9])
    study = mfbo.Study({"width": (0, 1)}, meshes, goal=mfbo.Emulate(), budget=0)
    study.add_table(path, **options)
    return sorted(((*trial.params.values(), trial.value) for trial in study.trials), key=lambda run: (run[0], -run[1]))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("width,mesh,y\n0.25,1,1.5\n#0.3,1,9\n# a note\n0.25,0.333,1.125 # checked\n0.5,1,3", {}),
        ("Width [m];mesh (mm);stress [MPa]\n0,25;1;1,5\n0,25;0,3333;1,125\n0,5;1;3", {"value": "stress"}),
        ("width [m] mesh y\n0.25 1 1.5\n0.25 0.333333 1.125\n0.5 1 3  # last", {}),
        ("width,mesh,y\n[m],[mm],[MPa]\n0.25,1,1.5\n0.25,0.333,1.125\n0.5,1,3", {}),
        ("width,mesh=1,mesh=0.333\n0.25,1.5,1.125\n0.5,3,", {}),
        ("width,stress_1.0,stress_0.333\n0.25,1.5,1.125\n0.5,3,nan", {"value": "stress"}),
        ("W,coarse,fine\n0.25,1.5,1.125\n0.5,3,", {"columns": {"width": "W", 1.0: "coarse", 1 / 3: "fine"}}),
        (
            "W,h,a,b\n0.25,1,1.5,0\n0.25,0.333,1.125,0\n0.5,1,3,0",
            {"columns": {"W": "width", "h": "mesh", "a": "value"}},
        ),
    ],
)
def test_text_as_people_write_it(tmp_path, text, options):
    (tmp_path / "runs.txt").write_text(text)
    assert imported(tmp_path / "runs.txt", **options) == RUNS


def test_numpys_own_files_and_workbooks(tmp_path):
    np.savetxt(tmp_path / "runs.txt", RUNS, header="width mesh stress")
    assert imported(tmp_path / "runs.txt") == RUNS
    rows = [["My runs"], [], [None, "Width [m]", "mesh", "y"], *([None, *run] for run in RUNS)]
    assert imported(workbook(tmp_path / "a.xlsx", Runs=rows)) == RUNS
    both = workbook(tmp_path / "b.xlsx", Old=rows[:4], New=rows)
    with pytest.raises(ValueError, match="--sheet"):
        imported(both)
    assert imported(both, sheet="new") == RUNS
    with pytest.raises(ValueError, match="line 4.*FORMULA"):
        imported(workbook(tmp_path / "c.xlsx", Runs=[*rows[:3], [None, 0.25, 1, "=1+1"]]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("widht,mesh,y\n0.25,1,1.5", "Did you mean 'widht'"),
        ("width [m],width [mm],mesh,y\n0.25,250,1,1.5", "exactly one column named 'width'"),
        ("width,msh,y\n0.25,1,1.5", "no column named 'mesh'"),
        ("width,mesh,y\n#DIV/0!,1,1.5", "line 2"),
    ],
)
def test_names_are_matched_or_refused(tmp_path, text, message):
    (tmp_path / "runs.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        imported(tmp_path / "runs.csv")


def test_a_mesh_that_is_not_listed_gets_a_warning():
    with pytest.warns(DataWarning, match="mesh = 0.3,"):
        assert imported({"width": [0.5], "mesh": [0.3], "value": [1]}) == [(0.5, 0.3, 1)]
