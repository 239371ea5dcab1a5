import math

import pandas as pd
import pytest

import mfbo

COLUMNS = {"Code": ["rough", "full", "rough"], "x": [0.1, 1 / 3, 1.234], "stress": [1e-300, 2.5, math.nan]}


def new_study(**options):
    return mfbo.Study(
        {"x": (0, 2)}, mfbo.Levels("code", ["rough", "full"], [1, 4]), goal=mfbo.Emulate(), budget=50, **options
    )


def test_a_dict_a_data_frame_and_a_file_give_the_same_runs_once(tmp_path):
    pd.DataFrame(COLUMNS).to_csv(tmp_path / "runs.csv", index=False)
    tables = [COLUMNS, pd.DataFrame(COLUMNS), tmp_path / "runs.csv"]
    for table in tables:
        study = new_study()
        assert [study.add_table(each) for each in (table, *tables)] == [3, 0, 0, 0]
        assert [t.params for t in study.trials] == [
            {"x": x, "code": c} for c, x, _ in zip(*COLUMNS.values(), strict=True)
        ]
        assert [t.value for t in study.trials] == [1e-300, 2.5, None] and study.spend == {
            "rough": (2, 0),
            "full": (1, 0),
        }


def test_a_noisy_simulators_equal_run_in_another_table_is_a_replicate():
    study = new_study(noisy=True)
    study.add_table(COLUMNS)
    assert study.add_table({"code": ["full", "full"], "x": [1 / 3, 0.7], "value": [2.5, 1]}) == 2


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (COLUMNS | {"x": [0.1]}, "differ in length"),
        (COLUMNS | {"mass": [1, 2, 3]}, "Which of the columns"),
        (COLUMNS | {"Code": ["rough", "full", "fine"]}, "not one of the levels"),
        ({"x": [0.1], "value": [1]}, "no column named 'code'"),
        ([[0.1, 1]], "must be a DataFrame"),
    ],
)
def test_a_faulty_table_adds_nothing(table, message):
    study = new_study()
    with pytest.raises((ValueError, TypeError), match=message):
        study.add_table(table)
    assert study.trials == []
