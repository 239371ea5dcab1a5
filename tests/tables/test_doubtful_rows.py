import numpy as np
import pandas as pd
import pytest

from mfbo.errors import DataWarning
from mfbo.space.pool import columns_of
from mfbo.store.repeats import already_present, run_key
from tests.tables.test_workbooks import imported, new_study, workbook

FRAME = pd.DataFrame({"x": [1.0, 2.0], "value": [10.0, 20.0]})
RUNS = [(1, 10), (2, 20)]


def text(tmp_path, content):
    (tmp_path / "runs.csv").write_text(content)
    return tmp_path / "runs.csv"


def test_labelled_rows_are_paired_by_their_labels():
    for table in (FRAME.to_dict(), {"x": FRAME["x"], "value": FRAME["value"][::-1]}):
        assert imported(table) == RUNS and columns_of(table, ["x"]) == FRAME.to_dict("list")
    with pytest.raises(ValueError, match="label their rows differently"):
        imported({"x": FRAME["x"], "value": pd.Series([10, 20], [1, 2])})
    with pytest.warns(DataWarning, match="by position"):
        assert imported({"x": FRAME["x"], "value": pd.Series([10, 20], [5, 6])}) == RUNS


def test_a_duration_is_no_number():
    with pytest.raises(ValueError, match="nanoseconds' is not a number"):
        imported({"x": [1], "value": np.array([3], "m8[ns]")})


def test_a_row_that_starts_with_a_number_sign_does_not_vanish(tmp_path):
    rows = [["name", "x", "value"], ["# A note"], ["#a", 1, 10], ["b", 2, 20]]
    assert imported(workbook(tmp_path / "a.xlsx", rows)) == imported({"name": ["#a", "b"], **FRAME}) == RUNS
    path = text(tmp_path, "name,x,value\n# A note, with, commas\n#1,1,10\nb,2,20")
    assert imported(path) == RUNS and columns_of(path, ["x"])["name"] == ["#1", "b"]
    with pytest.warns(DataWarning, match="from line 2, start with #"):
        assert imported(text(tmp_path, "name,x,value\n#a,1,10\nb,2,20")) == RUNS[1:]


def test_the_only_column_left_is_not_taken_blindly(tmp_path):
    for table in (FRAME[["x"]], FRAME[["x"]].reset_index(), {"Unnamed: 0": [0], "x": [1]}):
        with pytest.raises(ValueError, match="no column for the output"):
            imported(table)
    assert imported({"x": [1], "index": [1.33]}) == [(1, 1.33)]
    for content in ("x,time\n1,12", "x,status\n1,0", "x,value (std),mean\n1,0.1,5"):
        with pytest.warns(DataWarning, match="taken for the output"):
            imported(text(tmp_path, content))


def test_a_state_counts_outside_an_export():
    study, states = new_study(), ["done", "Failed", "abandoned", "pending"]
    with pytest.warns(DataWarning, match="2 pending or abandoned"):
        study.add_table({"x": [1, 2, 3, 4], "value": [1, 2, 3, None], "state": states})
    assert [(trial.state, trial.value) for trial in study.trials] == [("done", 1), ("failed", None)]


@pytest.mark.parametrize(
    ("old", "new", "present"), [([0.1, 0.2, 0.3], [0.1, 0.2, 0.9, 0.4], 2), ([0, 1, 1], [0, 1, 0], 0)]
)
def test_a_later_version_of_a_noisy_table_is_told_from_replicates(old, new, present):
    old, new = ([run_key({"x": x}, {"value": y}, {}) for x, y in enumerate(values)] for values in (old, new))
    found = already_present(new, "b", [("a", key) for key in old], noisy=True)
    assert sum(found[key] for key in new) == present


def test_an_array_formula_that_was_never_calculated_is_refused(tmp_path):
    def fill(book, sheet):
        sheet.write_array_formula("B2:B4", "{=A2:A4*2}", None, 2)

    with pytest.raises(ValueError, match="line 3.*never calculated"):
        imported(workbook(tmp_path / "a.xlsx", [["x", "value"], [1], [2], [3]], fill))


def test_the_total_row_of_an_excel_table_is_no_run(tmp_path):
    def fill(book, sheet):
        columns = [{"header": name, "total_function": "average", "total_value": 2} for name in FRAME]
        sheet.add_table("A1:B4", {"data": RUNS, "total_row": True, "columns": columns})

    assert imported(workbook(tmp_path / "a.xlsx", [], fill)) == RUNS
