import re
import resource
import zipfile
from argparse import Namespace

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

import mfbo
from mfbo.cli.reply import table_reply
from mfbo.errors import DataWarning
from mfbo.tables.trials import trial_table


def new_study(inputs=None, **options):
    return mfbo.Study(inputs or {"x": (0, 10)}, **{"goal": mfbo.Emulate(), "budget": 0, "seed": 0, **options})


def imported(path, **options):
    study = new_study(**options)
    study.add_table(path)
    return [(trial.params["x"], trial.value) for trial in study.trials]


def workbook(path, rows, change=lambda book, sheet: None):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for i, row in enumerate(rows):
            sheet.write_row(i, 0, row)
        change(book, sheet)
    return path


def edited(path, *changes):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            for pattern, new in changes:
                text = re.sub(pattern, new, text)
            archive.writestr(name, text)
    return path


CALCULATED = (' fullCalcOnLoad="1"', "")


@pytest.mark.parametrize("engine", ["xlsxwriter", "openpyxl"])
@pytest.mark.parametrize("column", ["x", "value", "cost"])
def test_formulas_from_pandas_are_refused(tmp_path, engine, column):
    frame = pd.DataFrame({"x": [1, 2], "value": [3, 4], "cost": [1, 1]} | {column: [1, "=1+1"]})
    frame.to_excel(tmp_path / "a.xlsx", engine=engine, index=False)
    with pytest.raises(ValueError, match=rf"line 3, .*\({column}\).*never calculated"):
        imported(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="line 3.*never calculated"):
        new_study(["x"], candidates=tmp_path / "a.xlsx")


def test_manual_calculation_is_no_calculation(tmp_path):
    path = workbook(tmp_path / "a.xlsx", [["x", "y"], [1, "=A2"]], lambda book, _: book.set_calc_mode("manual"))
    with pytest.raises(ValueError, match="never calculated"):
        imported(path)


def test_calculated_formulas_give_their_results(tmp_path):
    path = workbook(tmp_path / "a.xlsx", [["x", "value"], [1, "=A2-1"], [2, "=A3"], [3, '=""']])
    edited(path, CALCULATED, ("A3</f><v>0", "A3</f><v>2"), ('><f>""</f><v>0</v>', ' t="str"><f>""</f><v></v>'))
    assert imported(path) == [(1, 0), (2, 2), (3, None)]
    assert imported(workbook(path, [["x", "value", "unused"], [1, 0, "=A2"]])) == [(1, 0)]


def test_zeros_that_were_saved_again_get_a_warning(tmp_path):
    path = edited(workbook(tmp_path / "a.xlsx", [["x", "y"], [1, "=A2"], [2, "=A3"]]), CALCULATED)
    with pytest.warns(DataWarning, match="every formula gives 0"):
        imported(path)


@pytest.mark.parametrize(
    ("top", "shown", "is_refused"),
    [
        ([["x [%]", "y"]], "0%", True),
        ([["x", "y"], ["(%)", "[m]"]], "0.0%", True),
        ([["x", "y"]], "0%", False),
        ([["x [%]", "y"]], '0.00"%"', False),
    ],
)
def test_percentages(tmp_path, top, shown, is_refused):
    def change(book, sheet):
        sheet.write(len(top), 0, 0.05, book.add_format({"num_format": shown}))

    path = workbook(tmp_path / "a.xlsx", [*top, [0, 1]], change)
    if is_refused:
        with pytest.raises(ValueError, match="column 1.*shows 5% and holds 0.05"):
            imported(path)
    else:
        assert imported(path) == [(0.05, 1)]


def test_rows_that_may_not_be_meant(tmp_path):
    rows = [["A title\nof two lines"], [], ["run", "x", "value"], ["a", 1, 2], ["b", 3, 4]]
    path = workbook(tmp_path / "a.xlsx", rows, lambda _, sheet: sheet.set_row(4, options={"hidden": True}))
    with pytest.warns(DataWarning, match="1 hidden row.*line 5"):
        assert imported(path) == [(1, 2), (3, 4)]
    with pytest.warns(DataWarning, match="line 6: the row 'Total'"):
        imported(workbook(path, [*rows, ["Total", 4, 6]]))
    with pytest.raises(ValueError, match="line 5, column 3.*merged"):
        imported(workbook(path, rows, lambda _, sheet: sheet.merge_range("C4:C5", 2)))


def test_a_column_for_each_level_is_checked_too(tmp_path):
    levels, rows = mfbo.Levels("level", ["a", "b"], [1, 2]), [["x", "a", "b"], [1.234, 2.125, 3]]
    assert imported(workbook(tmp_path / "a.xlsx", rows), fidelity=levels) == [(1.234, 2.125), (1.234, 3)]
    with pytest.raises(ValueError, match="line 3, column 3.*never calculated"):
        imported(workbook(tmp_path / "a.xlsx", [*rows, [2, 1, "=B3"]]), fidelity=levels)


def test_a_damaged_sheet_is_refused(tmp_path):
    with pytest.raises(ValueError, match="cannot be read as a workbook"):
        imported(edited(workbook(tmp_path / "a.xlsx", [["x", "y"], [1, 2]]), ("</sheetData>", "")))


@pytest.mark.parametrize("header", [["x", "x", "value"], ["x", "value", "value"]])
def test_two_columns_of_one_name_are_refused(tmp_path, header):
    frame = pd.DataFrame([[1, 2, 3]], columns=header)
    frame.to_csv(tmp_path / "a.csv", index=False)
    for table in (frame, tmp_path / "a.csv", workbook(tmp_path / "a.xlsx", [header, [1, 2, 3]])):
        with pytest.raises(ValueError, match="one column named"):
            imported(table)
        with pytest.raises(ValueError, match="one column named"):
            new_study(["x"], candidates=table)


def export(study, target):
    space = study.space
    header, rows = trial_table([*space.names, *space.other_names], space.outputs.sizes, study.trials)
    args = Namespace(output=None, target=target, study=target.with_name("study.toml"), force=True)
    table_reply(args, target.with_name("study.db"), header, rows)


@pytest.mark.parametrize("name", ["runs.xlsx", "runs.csv"])
@pytest.mark.parametrize("noisy", [False, True])
def test_an_export_adds_nothing_to_its_study_and_everything_to_another(tmp_path, name, noisy):
    random, kinds = np.random.default_rng(0), ["=a", 0.5, 1.234, "-b"]
    study, other = (new_study({"x": (0, 10), "kind": mfbo.Categorical(kinds)}, noisy=noisy) for _ in range(2))
    values = [*random.normal(size=8), 0.1 + 0.2, -0.0, 1.234, 1e-300, 2.0**53 + 2, 1e22, 1e-7, np.nan]
    table = {"x": random.random(16), "kind": kinds * 4, "value": values, "cost": random.random(16)}
    study.add_table(table | ({"variance": random.random(16)} if noisy else {}))
    export(study, tmp_path / name)
    assert (study.add_table(tmp_path / name), other.add_table(tmp_path / name)) == (0, 16)
    first, second = ([(t.params, t.value, t.variance, t.cost) for t in each.trials] for each in (study, other))
    assert first == second


@pytest.mark.parametrize("name", ["runs.xlsx", "runs.csv"])
def test_an_export_that_does_not_fit_leaves_the_earlier_one(tmp_path, name):
    study = new_study()
    study.add_table({"x": [1], "value": [2]})
    export(study, tmp_path / name)
    earlier = (tmp_path / name).read_bytes()
    study.add_table({"x": [3], "value": [4]})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match=f"too large.*{name}"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(earlier) - 1, limits[1]))
        try:
            export(study, tmp_path / name)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {name: earlier}
