import math
import os

import pytest

from mfbo.errors import DataWarning
from mfbo.runners import results
from mfbo.runners.outcome import checked
from mfbo.runners.program import Program
from mfbo.runners.slurm import Slurm
from mfbo.runners.supervisor import STARTED
from mfbo.runners.templates import Templates

NAMED = {"mass": None, "stress": None}
NO_NUMBERS = ["********", "-nan(ind)", "nan(snan)", "NaN", "NaNQ", "None", "null", "-1.#IND00", "1.#INF", "+Infinity"]
NO_NUMBERS += ["NA", "diverged", "\x1b[31mnan\x1b[0m"]


@pytest.fixture
def read(tmp_path):
    def outcome(text, sizes=None, pattern=None, name="log", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return checked(sizes, *results.Reader(sizes, pattern).read(tmp_path / name))

    return outcome


def fails(read, *arguments):
    try:
        return not read(*arguments).values
    except ValueError:
        return True


@pytest.mark.parametrize("last", [*NO_NUMBERS, "", "could not be computed", "<undefined>", "--"])
def test_an_earlier_line_never_stands_in_for_the_last(read, last):
    assert fails(read, f"value = 0.001\nvalue = {last}\ntook 12\n")
    outcome = read(f"stress = 0.001\nmass = 2\nstress: {last}\n", NAMED)
    assert outcome.values == {"mass": 2} and outcome.missing == ["stress"]


@pytest.mark.parametrize("last", NO_NUMBERS)
def test_nor_does_an_earlier_match_or_curve_or_variance(read, last):
    assert fails(read, f"Cd is 0.001\nCd is {last}\n", None, r"Cd is\s+([\d.]+)")
    assert read(f"Cd is {last}\nCd is 0.5\nCd is in cd.txt\n", None, r"Cd is\s+([\d.]+)").values == {"value": 0.5}
    assert fails(read, f"c = 1 2 3\nc = 1 {last} 3\n", {"c": 3}) and fails(read, f"c = 1 2 3\nc = {last}\n", {"c": 3})
    text = f"value = 1\nvariance = 1\nvariance = {last}\n"
    assert fails(read, text) if last == "+Infinity" else read(text)[:2] == ({"value": 1}, {})


@pytest.mark.parametrize(
    "text",
    [
        *[
            "0.0015",
            " 1.5e-3 \r\n\r\n",
            "1.5D-03",
            "0,0015",
            "1.5 E-03",
            "[1] 0.0015",
            "\x1b[1;32m0.0015\x1b[0m\n\x1b[0m",
        ],
        *[f"value = 9\nvalue = {text}\nDone in 12 s" for text in ("1.5 E-03", "1.5E -03", "1.5E- 3", "1.5 D-3 m")],
        *[
            f"value = 0.0015{rest}"
            for rest in (" kN", " +/- 0.1", " m/s", " eV", " J", " e", " d-1", " at= 3", ", step = 4", " - 3 passes")
        ],
        "value = 9\nvalue = \x1b[32m0.0015\x1b[0m",
        "value = 9\n\x1b[2K\x1b[1mvalue\x1b(B\x1b[m = 0.0015",
        "value = 9\n 10%|#  |\r100%|###|\rvalue = 0.0015\r\n",
        "value = 9\n|\b/\b50%\b\b\bvalue = 0.0015",
        "value: computing\nvalue = ****\nVALUE: 0.0015\ncost: see the manual",
        "value = 9\nvalue =\n\n   1.5000e-03\n\n",
        '{"value": 9}\n{"value": 0.0015, "step": 2}\n',
        'value = 9\n{"value": 0.0015}',
        'value = 0.0015\n{"status": "ok"}',
        '{\n "value": 0.0015\n}',
        *[
            "Result: 0.0015",
            "result -> 0.0015",
            ">> 0.0015",
            "f(x) = 0.0015",
            "ans = 0.0015",
            "The answer is 0.0015",
            "value 0.0015",
        ],
    ],
)
def test_a_result_is_read_however_it_is_printed(read, monkeypatch, text):
    assert read(text).values == read(text, encoding="utf-16").values == {"value": 0.0015}
    monkeypatch.setattr(results, "_BLOCK", 40)
    assert read("...\n" * 9 + text if text[0] != "{" else text).values == {"value": 0.0015}


@pytest.mark.parametrize(
    "text",
    [
        *[
            "ERROR: no licence (code -15 )",
            "Done in 12 s",
            "Error 15",
            "error: 2",
            "ERROR: 1.5",
            "exit code 0",
            "STOP 1",
        ],
        *[
            "Elapsed: 12.5 s",
            "time = 12",
            "wall_time = 3",
            "Iteration 100",
            "3 warnings",
            "Wrote 3 frames",
            "Solved in 12.5 s",
            "Saved snapshot 7",
            "drag = 1.5\nvariance = 0.1",
            "100 %",
            "",
        ],
        *["Segmentation fault at address 0", "Solved 40 equations in the end", "0.5\nNodes: 400", "1.5 2.5", "1,234"],
        *[f"value = {text}" for text in ("1.5 x 10^-3", "1.5 * 10**3", "1 / 3", "1.5 + 2i", "2 million", "1.5E")],
        *['{"value": 1}\n{"error": "diverged"}', '{"value": 1}\n{"value": null}', '{"value": 1}\nDone in 12 s'],
        *["Segmentation fault: 11", "Bus error: 10", "Result: 0.25 (not converged)", "value = 0.25 diverged"],
        *["ans =\n\n  1.0e+03 *\n\n  1.2345", "value = 1 h 30 min", "value = 9\nvalue [Pa] = nan"],
        *['value = 1\n{"value": NaN}', "0.001\n********", "value = ****\n12"],
    ],
)
def test_no_number_is_picked_out_of_a_line_that_is_not_a_result(read, text):
    assert fails(read, text)


@pytest.mark.parametrize(
    "text",
    ["drag = 0.25", "drag 0.25", "Max von Mises stress 0.25 MPa", "The drag is 0.25 N", "0.25 kN", "L2 error: 0.25"],
)
def test_a_last_line_with_another_label_is_read_with_a_warning(read, text):
    with pytest.warns(DataWarning, match="is taken as its result"):
        assert read(text).values == {"value": 0.25}


def test_a_label_that_holds_the_outputs_name_is_trusted(read):
    assert read("Rise time = 3 s", {"time": None}).values == {"time": 3}


@pytest.mark.parametrize(
    ("text", "pattern", "value"),
    [
        ("Cd = 1.5E-03", r"Cd = ([\d.]+)", 0.0015),
        ("Cd = 1.5 E-03", r"Cd = (\S+)", 0.0015),
        ("Cd = 1.5D-03", r"Cd = ([-+\d.eE]+)", 0.0015),
        ("Cd = 1.5", r"Cd = (\d+)", 1.5),
        ("Cd = -1.5", r"Cd.*?([\d.]+)", -1.5),
        ("run-15", r"run-(\d+)", 15),
        ("Cd 1.50012.0", r"Cd (.{5})", 1.5),
        ("Cd = \x1b[32m1.5\x1b[0m", r"Cd = (\S+)", 1.5),
        ("Cd = \x1b[32m1.5\x1b[0m", r"\x1b\[32m([\d.]+)", 1.5),
        ("CD = 1.5", r"(?i)(?:cd|drag) = ([\d.]+)", 1.5),
        ("Done in 12 s", r"Done in (\d+)", 12),
        *[(f"drag = 1.5\ndrag = {n}\n", r"drag = ([0-9.]+)", float(n)) for n in ("-2.5", "+2.5", " 2.5", "-2e-3")],
        ("f = 1.5 N\nf = 2e-3 N\nf = -7 kg", r"f = ([\d.]+) N", 0.002),
        ("drag = 0,15", r"drag = ([\d.]+)", 0.15),
        ("0,15 N", r"([\d.]+) N", 0.15),
        ("1.5e-3 N", r"([\d.]+) N", 0.0015),
        ("drag = 12,345.6", r"drag = ([\d.]+)", 12345.6),
        ("drag = 0.15-101", r"drag = ([\d.]+)", 0.15e-101),
        *[(f"Cd 1.5{rest}", r"Cd ([\d.]+)", 1.5) for rest in (",2.5", " -2.5", "-2.500", "mm", "s", ", 3", ".")],
        ("Cd 1.5k", r"Cd ([\d.]+)k", 1.5),
        ("row,12,345.6", r"row,(\d+)", 12),
    ],
)
def test_a_pattern_gives_a_whole_number(read, text, pattern, value):
    assert read(text, None, pattern).values == {"value": value}


@pytest.mark.parametrize("text", ["1.5 2.5", "[1.5, 2.5]", "1.5,2.5", "1,5 2,5", "1,5;2,5", "15 E-01 0.25D+01"])
def test_a_curve_is_read_and_never_split_at_a_decimal_comma_or_an_exponent(read, text):
    assert read(f"c = {text}", {"c": 2}).values == read(text, {"c": 2}).values == {"c": [1.5, 2.5]}
    assert fails(read, f"c = {text}", {"c": 4})


def test_an_absent_output_comes_with_the_nearest_label(read):
    assert read("mass = 1\nsteps = 9\nStres = 2", NAMED).misspelt == {"stress": "Stres"}
    assert read('{"mass": 1, "stres": 2}', NAMED, name="out.json").misspelt == {"stress": "stres"}
    assert read("mass = 1\nsteps = 9", NAMED).misspelt == {}
    with pytest.raises(ValueError, match="It has 'mas'"):
        read("mas = 1\nstres = 2", NAMED)


def test_an_old_result_among_the_templates_is_not_copied_into_a_run(tmp_path):
    (tmp_path / "case").mkdir()
    (tmp_path / "case" / "deck").write_text("{{x}}")
    (tmp_path / "case" / "out").write_text("value = 999")
    for run, result, copied in [("a", "./case/out", {"deck"}), ("b", "case/deck", {"deck", "out"})]:
        Templates(tmp_path, ["case"], ["x"], result).write(tmp_path / run, {"x": 1})
        assert {path.name for path in (tmp_path / run / "case").iterdir()} == copied


def test_a_cost_that_overflowed_is_not_reported(read):
    outcome = read("cost = 1\nvalue = 2\nvariance = 0.5\ncost = ****")
    assert outcome[:3] == ({"value": 2}, {"value": 0.5}, None) and math.isclose(read("value=1\ncost=3").cost, 3)


@pytest.mark.parametrize(
    "text", ["1.5k", "4.7u", "1.5 x 10^-3", "1,234", "1 h 30 min", "1.0e+03 *\n 1.2", "1 (diverged)"]
)
def test_a_pattern_does_not_drop_what_changes_a_numbers_worth(read, text):
    assert fails(read, f"drag = 9\ndrag = {text}\n", None, r"drag = ([0-9.]+)")


def test_a_letter_that_may_be_a_unit_or_a_factor_gets_a_warning(read):
    with pytest.warns(DataWarning, match="without the 'm'"):
        assert read("drag = 1.5m", None, r"drag = ([0-9.]+)").values == {"value": 1.5}


@pytest.mark.parametrize("label", ["Final value =", "[INFO] value =", "0: value =", "value....:", '"value":'])
def test_a_later_line_counts_behind_a_loggers_prefix(read, label):
    assert read(f"value = 9\n{label} 2.5\nDone").values == read(f"{label} 9\nvalue = 2.5").values == {"value": 2.5}


@pytest.mark.parametrize("label", ["Initial value =", "iter 2: value =", "value (std) =", "value [psi] =", "value"])
def test_a_later_line_that_may_mean_something_else_gets_a_warning(read, label):
    with pytest.warns(DataWarning, match="another value"):
        assert read(f"value = 9\n{label} 2.5").values == {"value": 9}
    assert read(f"value = 9\n{label} 9").values == {"value": 9}


def test_a_value_outlives_a_cost_or_variance_that_says_nothing(read):
    for outcome in (read("value = 2\ncost = 0\nvariance = nan"), checked(None, (2, math.nan, 0))):
        assert outcome[:3] == ({"value": 2}, {}, None)
    with pytest.warns(DataWarning, match="not reported"):
        assert read("value = 2\ncost = 1 h 30 min")[:3] == ({"value": 2}, {}, None)


def test_a_file_outside_the_runs_folder_must_be_newer_than_the_run(tmp_path):
    options = {"command": ["echo", "{x}"], "file": "../shared"}
    program, folder = Program(tmp_path / "s.toml", ["x"], None, options), tmp_path / "run"
    folder.mkdir()
    (folder / STARTED).touch()
    (tmp_path / "shared").write_text("1.5")
    assert program.outcome(folder, {"code": 0, "seconds": 1}).values == {"value": 1.5}
    os.utime(tmp_path / "shared", (0, 0))
    assert "older than the run" in program.outcome(folder, {"code": 0, "seconds": 1}).reason


def test_slurm_says_why_an_option_cannot_apply():
    with pytest.raises(ValueError, match="find it again"):
        Slurm(job_name="wing")
    with pytest.warns(UserWarning, match="mem is used"):
        assert Slurm(memory=1, mem="2G").parameters(None)["mem"] == "2G"
    with pytest.raises(ValueError, match=r"one for each, and has \[0.4\]"):
        Slurm(tasks={0.4: 1}).parameters(0.1)
