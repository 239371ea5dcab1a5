"""Files of measurements and of one column, as people save them."""

import io
import re

import pandas as pd
import pytest

import mfbo
from mfbo.errors import DataWarning
from mfbo.space.cells import parameter_column
from mfbo.space.measurements import read_columns
from mfbo.space.pool import columns_of
from mfbo.study.importing import table_of
from tests.tables.test_workbooks import imported, new_study, workbook

INPUTS = {"k": (0, 1), "load": (0, 10), "mode": mfbo.Categorical(["min", "max", "mean", ";"])}
SPACE = new_study(INPUTS, outputs=["stretch"]).space
CURVES = new_study({"k": (0, 1)}, outputs={"T": mfbo.Output(size=3)}).space
POINTS = new_study({"stretch": (0, 2)}).space
RIG = "sample,load,stretch\nA,1,0.231\nB,2,0.437\nC,6,0.765\n"
FRAME = pd.DataFrame({"load": [1, 2, 6], "stretch": [0.231, 0.437, 0.765]})
ignoring_spare_columns = pytest.mark.filterwarnings("ignore:The measurements' columns")


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "rig.csv").write_text(text, encoding="utf-8")
        return tmp_path / "rig.csv"

    return save


def measured(source, space=SPACE):
    return read_columns(space, source)


def points(source, decimal=None):
    return parameter_column(POINTS, table_of(POINTS, source, decimal, None, None), "stretch")


@pytest.mark.parametrize("whole", [0, 1])
@pytest.mark.parametrize(
    "form",
    [
        "stretch,\n{},\n{},\n",
        "stretch\n{},\n{},\n",
        "stretch\n{},\n{}\n",
        "stretch,\n{}\n{}\n",
        "stretch,,,\n{},,,\n,,,\n{},,,\n",
        "stretch\n{},,\n,,\n{},,\n",
        "stretch , \n{} , \n{} , \n",
        "stretch\t\n{}\t\n{}\t\n",
        "stretch\n{}\t\t\n{}\t\t\n",
        "Rig 4, March\nstretch\n{}\n{}\n",
        "Rig 4; March\nstretch\n{} # cold, dry\n{}\n",
        "stretch [mm, dry]\n{}\n{}\n",
        ",stretch\n,{}\n,{}\n",
        ",stretch\n0,{}\n1,{}\n",
        "sep=;\nstretch\n{}\n{}\n",
        "sep=,\nstretch,\n{},\n{},\n",
        '"stretch",\n"{}",\n"{}",\n',
        'stretch\n"{}",\n"{}",\n',
        "# stretch\n{}\n\n{}\n",
    ],
)
def test_one_column_reads_like_a_clean_one(saved, form, whole):
    path = saved(form.format(f"{whole}.231", f"{whole}.237"))
    right = [[0.231, 0.237], [1.231, 1.237]][whole]
    assert measured(path) == {"stretch": right}
    assert points(path) == right
    assert columns_of(path, ["stretch"]) == {"stretch": right}


@pytest.mark.parametrize(
    "text",
    [
        "stretch\n0,231\n1,237",
        "stretch\n0,231,\n1,237,",
        "stretch;\n0,231;\n1,237;",
        "stretch\n0.231;;\n1.237;;",
        'stretch,\n"0,231",\n"1,237",',
        "stretch\t\n0,231\t\n1,237\t",
        "sep=;\nstretch\n0,231\n1,237",
    ],
)
def test_one_number_settles_the_decimal_mark(saved, text):
    assert points(saved(text)) == [0.231, 1.237]


@ignoring_spare_columns
@pytest.mark.parametrize(
    "text",
    [
        "load;stretch\n1;0.231,\n2;1.237,",
        "load;stretch,,\n1;0,231,,\n,,\n2;1,237,,",
        "load stretch\n1 0.231,\n2 1.237,",
        "load stretch,\n1 0.231 ,\n2 1.237 ,",
        "load stretch\n1, 0.231\n2, 1.237",
        "load,stretch;\n1,0.231;\n2,1.237;",
        "Stretch\nload,stretch\n1,0.231\n2,1.237",
        "date,load,stretch\n14.03.2024,1,0.231\n15.03.2024,2,1.237",
    ],
)
def test_several_columns_read_like_clean_ones(saved, text):
    assert measured(saved(text)) == {"load": [1, 2], "stretch": [0.231, 1.237]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stretch\n0.231,5", "line 2.*'0.231,5' is not a number"),
        ("stretch,\n0,231,", "line 2.*Decimal commas need semicolons"),
        ('"stretch"\n"1" 231\n"2" 237', "line 2.*Give every column a name"),
        ('"stretch"\n"1",231\n"2",237', "line 2.*Give every column a name"),
        ("stretch\n1,231,\n1,237,", "line 2.*ambiguous"),
        ("load,stretch\n1,0.2\nMean,0.2", "line 3.*If this row sums up the others, delete it"),
    ],
)
def test_what_is_in_doubt_is_refused(saved, text, message):
    with pytest.raises(ValueError, match=message):
        measured(saved(text))


def test_a_unit_after_a_comma_may_hide_decimal_commas(saved):
    with pytest.warns(DataWarning, match=r"write the header as 'stretch \[mm\]'"):
        points(saved("stretch, mm\n0,231\n1,237"))
    assert points(saved("stretch [mm]\n0,231\n1,237")) == [0.231, 1.237]


def test_a_workbook_of_one_column(tmp_path):
    path = tmp_path / "rig.xlsx"
    for rows in ([["stretch"], [1.231], [1.237]], [["Rig 4, March", "by", "Ann"], ["stretch"], [1.231], [], [1.237]]):
        assert measured(workbook(path, rows)) == {"stretch": [1.231, 1.237]}
    with pytest.raises(ValueError, match="line 2.*Give every column a name, or delete '5'"):
        measured(workbook(path, [["stretch"], [2, 5]]))


def test_a_blank_line_does_not_shift_a_curve_in_silence(saved):
    with pytest.raises(ValueError, match="Line 3 is blank.*write NaN"):
        measured(saved("T\n1\n\n3\n"), CURVES)
    assert measured(saved("T\n1\nNaN\n3\n"), CURVES) == {"T": [[1, None, 3]]}
    with pytest.warns(DataWarning, match="Line 3 is blank"):
        measured(saved("T\n1\n\n3\n\n\n7\n8\n9\n4\n"), CURVES)
    for text in ("T\n1\n2\n3\n\n7\n8\n9\n\n", "T\n\n1\n\n2\n\n3\n\n7\n\n8\n\n9"):
        assert measured(saved(text), CURVES) == {"T": [[1, 2, 3], [7, 8, 9]]}


@pytest.mark.parametrize("read", [measured, lambda path: columns_of(path, ["load", "stretch"])])
@pytest.mark.parametrize("cell", ["1.231", "1,231"])
def test_the_advice_for_an_ambiguous_number_works_where_there_is_no_option(saved, read, cell):
    with pytest.raises(ValueError, match="line 2.*ambiguous") as caught:
        read(saved(f"load;stretch\n1;{cell}\n2;3"))
    assert not re.search("--|decimal=", str(caught.value))
    advised = re.search(r"Write (\S+) if it marks decimals, or (\S+) if", str(caught.value)).groups()
    assert [read(saved(f"load;stretch\n1;{each}\n2;3"))["stretch"] for each in advised] == [[1.231, 3], [1231, 3]]


def test_options_are_advised_only_where_they_exist(saved, tmp_path):
    path = saved("load;stretch\n1;1.231")
    with pytest.raises(ValueError, match="--decimal point"):
        points(path)
    assert (points(path, "point"), points(path, "comma")) == ([1.231], [1231])
    with pytest.raises(ValueError, match=r"Did you mean 'strech'\? Rename it\.$"):
        measured(saved("strech\n1"))
    rows = [["stretch"], [1]]
    path = workbook(tmp_path / "a.xlsx", rows, lambda book, _: book.add_worksheet().write_column(0, 0, ["stretch", 2]))
    with pytest.raises(ValueError, match="Hide or delete all but one"):
        measured(path)


def test_a_dataframe_of_text_is_not_taken_for_thousands_in_silence():
    with pytest.raises(ValueError, match=r"'1,237' is ambiguous.*marks thousands\.$"):
        points(pd.DataFrame({"stretch": ["0,231", "1,237"]}))
    with pytest.warns(DataWarning, match="taken to mark thousands"):
        assert points(pd.DataFrame({"stretch": ["1,237"]})) == [1237]


@ignoring_spare_columns
@pytest.mark.parametrize(
    "label",
    [
        *("Total", "Mean", "AVERAGE:", "Mean value", "Mean (n=3)", "Std", "St. dev.", "STDEV.S", "S.D.", "SEM"),
        *("Median", "Variance", "Mittelwert", "Std.-Abw.", "Summe", "Moyenne", "Écart-type"),
    ],
)
def test_a_labelled_summary_gets_a_warning(saved, label):
    with pytest.warns(DataWarning, match=re.escape(f"line 5: the row {label!r} is read like the others")):
        assert measured(saved(f"{RIG}{label},3,0.5"))["stretch"] == [0.231, 0.437, 0.765, 0.5]


@ignoring_spare_columns
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RIG + "Mean,3,0.478\nStd,2.6,0.269", r"line 5: the row 'Mean'.*line 6 \('Std'\)"),
        (RIG + "Min,1,0.231\nMax,6,0.765", r"line 5: the row 'Min'.*line 6 \('Max'\)"),
        (RIG + "Count,3,3", "line 5: the row 'Count'"),
        (RIG.replace("A,", "Mean,3,0.478\nA,"), "line 2: the row 'Mean'"),
        ("batch,stretch\nA,1.2\nA,1.4\nMean,1.3\nB,2\nB,3\nMean,2.5", r"line 4: the row 'Mean'.*line 7 \('Mean'\)"),
        ("batch,stretch\nA,1.2\nA,1.4\nA average,1.3\nB,2\nB,3", "line 4: the row 'A average'"),
        (",stretch\n,0.231\n,0.237\nMean,0.234", "line 4: the row 'Mean'"),
        ("stretch,\n0.231,\n0.237,\n0.234,mean", "line 4: the row 'mean'"),
        ("stretch,note\n0.231,\n0.237,wet\n0.234,mean", "line 4: the row 'mean'"),
        ("stretch\n0.231\n0.237\n0.235\n\n0.234\n0.003", "line 6: this row looks like a summary.*line 7"),
        ("load,stretch\n1,0.231\n2,0.437\n,\n3,0.668", "line 5: this row looks like a summary"),
        ("stretch\n0.231\n0.237\n0.235\n0.234333333", "line 5: this row looks like a summary"),
        (pd.concat([FRAME, FRAME.describe()]).to_csv(), r"line 5: the row 'count'.*line 12 \('max'\)"),
        (FRAME.describe().to_csv(), "line 2: the row 'count'"),
    ],
)
def test_other_summaries_get_a_warning(saved, text, message):
    with pytest.warns(DataWarning, match=message):
        measured(saved(text))


@ignoring_spare_columns
@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("mode,stretch\nmin,1\nmax,3\nmean,2", [1, 3, 2]),
        ("stretch,mode\n1,min\n3,;", [1, 3]),
        ("setting,stretch\nmin,1\nmid,3\nmax,4", [1, 3, 4]),
        ("pooling,stretch\nmean,1\nmax,3\nnone,4\nnone,5\nmean,7", [1, 3, 4, 5, 7]),
        ("note,stretch\n,1\n,3\ntotal failure of the clamp,9", [1, 3, 9]),
        ("stretch\n1.1\n1.3\n\n1.2\n1.6\n1.5", [1.1, 1.3, 1.2, 1.6, 1.5]),
        ("stretch\n1\n\n2\n\n3", [1, 2, 3]),
        ("stretch\n1\n3\nNaN\n2", [1, 3, None, 2]),
    ],
)
def test_data_get_no_warning(saved, text, values):
    assert measured(saved(text))["stretch"] == values


def test_stored_measurements_get_no_warning_when_they_are_read_again():
    stored = {"mode": ["min", "max", "mean"], "stretch": [1, 3, 2]}
    assert measured(stored) == stored


def test_a_fidelitys_levels_are_no_summaries(saved):
    study = new_study(fidelity=mfbo.Levels("effort", ["min", "max"], costs=[1, 2]))
    assert study.add_table(saved("x,effort,value\n1,min,1\n2,min,3\n2,max,3")) == 3


def test_a_formula_down_its_own_column_is_a_summary(tmp_path):
    def with_formula(formula):
        rows = [["x", "value"], [1, 10], [2, 30], [3]]
        return workbook(tmp_path / "a.xlsx", rows, lambda _, sheet: sheet.write_formula("B4", formula, None, 20))

    for formula in ("=AVERAGE(B2:B3)", "=ROUND(_xlfn.STDEV.S($B$2:$B$3),2)", "=SUBTOTAL(1,B2:B3)"):
        with pytest.warns(DataWarning, match="line 4: this row looks like a summary"):
            imported(with_formula(formula))
    for formula in ("=AVERAGE(C4:E4)", "=SUM(A2:A4)", "=MAX(B$1:B3)+1"):
        assert imported(with_formula(formula)) == [(1, 10), (2, 30), (3, 20)]


def test_a_summary_in_a_dataframe():
    frame = FRAME.copy()
    frame.loc["mean"] = frame.mean()
    for table in (frame, {"stretch": frame["stretch"]}):
        with pytest.warns(DataWarning, match="line 5: the row 'mean'"):
            measured(table)
    with pytest.warns(DataWarning, match="line 5: the row 'mean'"):
        imported(frame.rename(columns={"load": "x"}))
    with pytest.warns(DataWarning, match="line 5: this row looks like a summary"):
        measured(pd.read_csv(io.StringIO("stretch\n0.231\n0.237\n\n0.234"), skip_blank_lines=False))
    by_mode = pd.DataFrame({"mode": ["min", "max", "mean"], "stretch": [1, 3, 2]}).set_index("mode", drop=False)
    assert measured(by_mode)["stretch"] == [1, 3, 2]
