import json

import pandas as pd
import pytest

import mfbo
from mfbo.errors import DataWarning
from mfbo.tables.workbook import write_workbook


@pytest.fixture(params=["pool.csv", "pool.xlsx"])
def saved(request, tmp_path):
    def save(**columns):
        path = tmp_path / request.param
        if path.suffix == ".csv":
            pd.DataFrame(columns).to_csv(path, index=False)
        else:
            write_workbook(path, list(columns), zip(*columns.values(), strict=True))
        return path

    return save


def pooled(table, inputs=("x",), **options):
    return mfbo.Study(inputs, candidates=table, goal=mfbo.Maximize(), budget=0, seed=0, **options)


def stored(table):
    return json.loads(pooled(table).space.pool.as_text())


@pytest.mark.parametrize("inputs", [["x"], {"x": (0, 9)}])
@pytest.mark.parametrize("cell", ["n/a", "-", "#DIV/0!", "about 2", "(2)", "2 mm", "nan", "inf", None])
def test_a_faulty_cell_in_a_numeric_feature_is_refused_with_its_place(saved, inputs, cell):
    with pytest.raises(ValueError, match=r"line 3, column 2 \(x\)"):
        pooled(saved(name=list("abc"), x=[1.5, cell, 3]), inputs)


@pytest.mark.parametrize("values", [[1, "n/a", 3], ["1", "n/a", "3"], [1, None, 3]])
def test_in_a_data_frame_too(values):
    with pytest.raises(ValueError, match="Row 1 of candidates, column 'x'"):
        pooled(pd.DataFrame({"x": values}))


@pytest.mark.parametrize(
    ("title", "names"),
    [
        ("id", ["1.10", "12E3", "2"]),
        ("compoundID", ["1.10", "1.20", "1.100"]),
        ("Part no.", ["12E3", "13E3", "+4"]),
        ("name", ["inf", "nan", "1"]),
        ("compound", ["1.10", "1.1", "2"]),
        ("compound", ["12-345", "12-346", "7"]),
        ("compound", ["1.10", "12E3", "2"]),
        ("compound", ["007", "8", "9"]),
    ],
)
def test_identifiers_stay_as_written(saved, title, names):
    assert stored(saved(**{title: names, "x": [1, 2, 3]}))[title] == names


def test_a_doubtful_column_gets_a_warning(saved):
    with pytest.warns(DataWarning, match="line 2.*'1.10' is read as 1.1"):
        pooled(saved(compound=["1.10", "2.5"], x=[1, 2]))
    with pytest.warns(DataWarning, match="line 3.*kept as text"):
        assert stored(saved(x=[1, 2, 3], price=[1.125, "$2", 3.5]))["price"] == ["1.125", "$2", "3.5"]


def test_a_clean_file_gives_the_text_that_the_first_release_stored(saved):
    path = saved(id=[1, 2], x=[0.5, 1.234], price=["1.50", "2e3"], lot=[1.1, 1.2], name=["a", None])
    assert pooled(path).space.pool.as_text() == (
        '{"id": [1, 2], "x": [0.5, 1.234], "price": [1.5, 2000.0], "lot": [1.1, 1.2], "name": ["a", null]}'
    )


@pytest.mark.parametrize(
    "values",
    [["acid", "ACID"], ["acid", "acid."], ["\u00e9", "e\u0301"], [304, "316L"], ["5%", "10%", "20%"]],
)
def test_doubtful_categories_get_a_warning_unless_they_are_declared(saved, tmp_path, values):
    with pytest.warns(DataWarning, match=r"line \d, column 1 \(x\).*categories"):
        study = pooled(saved(x=values), path=tmp_path / "study.db")
    assert study.inputs == {"x": mfbo.Categorical(list(map(str, values)))}
    assert pooled(saved(x=values), study.inputs, path=tmp_path / "study.db").inputs == study.inputs
    assert mfbo.Study.load(tmp_path / "study.db").inputs == study.inputs


def test_an_undeclared_category_is_refused_with_its_place(saved):
    with pytest.raises(ValueError, match="line 3, column 1.*'ACID' is not a category"):
        pooled(saved(x=["acid", "ACID"]), {"x": mfbo.Categorical(["acid", "base"])})


def test_runs_find_their_rows_by_names_that_are_nearly_alike(saved):
    for names in (["1.10", "1.1", "2"], ["Co", "CO", "Ni"]):
        study = pooled(saved(**{"id": names, "x [nm]": [1, 1, 2]}))
        study.add_table(saved(id=names, x=[1, 1, 2], value=[4, 5, 6]))
        assert [trial.params["id"] for trial in study.trials] == names
