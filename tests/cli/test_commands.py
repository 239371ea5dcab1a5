import csv
import json
import math
import subprocess
import sys

import pytest

from mfbo.cli.main import main

TOML = """budget = 6
seed = 0
inference = "map"
initial = [4, 3]
[inputs]
Width = [0.0, 2000.0]
[fidelity]
kind = "levels"
name = "code"
values = ["=rough", "Full"]
costs = [0.25, 1]
[goal]
kind = "minimize"
"""
RUNS = "Width,code,value\n0.5,=rough,1.25\n1200,Full,-0.001\n1999.5,Full,3\n"
EXPECTED = [[0.5, "=rough", 1.25], [1200, "Full", -0.001], [1999.5, "Full", 3]]


@pytest.fixture
def mfbo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text(TOML)

    def call(command, *arguments, code=0):
        assert main([command, "s.toml", *map(str, arguments), "--json"]) == code, capsys.readouterr()
        data = json.loads(capsys.readouterr().out)
        return data["error"] if code in (1, 2) else data

    return call


def stored(mfbo):
    return [[row["Width"], row["code"], row["value"]] for row in mfbo("export")]


def test_help_does_not_import_torch():
    script = "import sys; from mfbo.cli.main import parser; parser().format_help(); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.filterwarnings("default:.*'drag = ...', is taken as its result")
@pytest.mark.slow
def test_the_template_optimises_a_shell_program(mfbo, tmp_path):
    assert "exists" in mfbo("init", code=2)
    (tmp_path / "s.toml").unlink()
    mfbo("init")
    (tmp_path / "s.toml").write_text(
        (tmp_path / "s.toml").read_text().replace('"{python}", "s_simulator.py"', '"./simulate"')
    )
    assert "not found" in mfbo("run", code=2)
    (tmp_path / "simulate").write_text(
        '#!/bin/sh\necho "step 1 of 2"\nawk -v x=$1 -v h=$2 \'BEGIN { if (x > 0.9) exit 3\n'
        'printf "drag = %.8E\\n", (x - 0.3)^2 + h^2 / 9 }\' > out || exit\ntr E D < out\n'
    )
    (tmp_path / "simulate").chmod(0o755)
    status = mfbo("run", "--workers", 2)
    assert status["result"]["params"]["x"] == pytest.approx(0.3, abs=0.03) and 5.9 < status["spent"] <= 6
    assert len(list(tmp_path.glob("s-runs/*/stdout.log"))) == status["done"] + status["failed"]
    assert all("exit code 3" in row["reason"] for row in mfbo("export") if row["x"] > 0.9)
    assert mfbo("run")["done"] == status["done"]


@pytest.mark.slow
def test_no_shell_sees_the_arguments_and_a_slow_run_is_stopped(mfbo, tmp_path):
    (tmp_path / "s.toml").write_text(
        TOML.replace("=rough", "; touch made").replace("budget = 6", "budget = 4")
        + "[simulator]\ncommand = ['sh', 'sim.sh', '{width}', '{code}']\n"
        + "timeout = 0.5\nworkers = 3\npattern = 'got (\\S+)'"
    )
    (tmp_path / "sim.sh").write_text('[ "$2" = Full ] && sleep 60; echo "got $1 after 3 steps"')
    status = mfbo("run")
    assert (status["done"], status["failed"]) == (4, 3) and not list(tmp_path.rglob("made"))
    assert all(width == value for width, _, value in stored(mfbo)[:4]) and "Timed out" in mfbo("export")[-1]["reason"]


def test_jobs_can_be_handed_out_and_told(mfbo):
    trials = mfbo("ask", "-n", 7)
    assert mfbo("tell", trials[0]["id"], "-1.0D-03")["value"] == -0.001 and mfbo("tell", 1, "nan")["state"] == "failed"
    assert "already told" in mfbo("tell", 0, 5, code=1) and "no trial 99" in mfbo("tell", 99, 5, code=1)
    mfbo("ask", "-n", 99)
    assert mfbo("ask", code=3) == []


@pytest.mark.parametrize(
    "data",
    [
        RUNS.encode("utf-8-sig"),
        RUNS.replace("\n", "\r\n").encode("utf-16"),
        RUNS.replace(",", "\t").encode("utf-16-be"),
        ("Résumé of runs;;\n\n" + RUNS.replace(",", ";").replace(".", ",") + ";;\n").encode("cp1252"),
        RUNS.upper().replace(",", " , ").replace("-0.001", "\u22121.0D-03").encode(),
        b'note,VALUE,code,width\n"a, b",1.25,\'=rough,.5\n,-1e-3,full,1200\n\n,3,Full,"1,999.5"',
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(mfbo, tmp_path, data):
    (tmp_path / "runs.csv").write_bytes(data)
    assert mfbo("import", "runs.csv")["added"] == 3 and stored(mfbo) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RUNS + '"1,200",Full,1\n', "line 5, column 1 (Width): '1,200' is ambiguous"),
        (RUNS + "3,5,Full,1\n", "line 5: 4 cells under 3"),
        (RUNS + "3,Best,1\n", "line 5, column 2 (code): code='Best' is not one of"),
        (RUNS + "3,Full,12 kg\n", "line 5, column 3 (value): '12 kg' is not a number"),
        (RUNS + ",Full,1\n", "line 5, column 1 (Width): the cell is empty"),
        (RUNS.replace("Width", "Depth"), "no column named 'Width'"),
        ("Width,code,lift,drag\n1,Full,2,3\n", "Which of the columns ['lift', 'drag']"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_place_and_adds_nothing(mfbo, tmp_path, text, message):
    (tmp_path / "runs.csv").write_text(text)
    assert message in mfbo("import", "runs.csv", code=2) and stored(mfbo) == []


@pytest.mark.parametrize(
    "data",
    [
        TOML.encode("utf-16"),
        (
            "Wing study\n# Größe\n"
            + TOML.replace("budget = 6", "BUDGET = 6,0\nNoisy = False").replace("minimize", "Minimise")
        ).encode("cp1252"),
    ],
)
def test_a_study_file_as_people_save_it_defines_the_same_study(mfbo, tmp_path, data):
    mfbo("ask")
    (tmp_path / "s.toml").write_bytes(data)
    assert mfbo("ask")[0]["id"] == 1 and mfbo("status")["budget"] == 6


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budjet", "Did you mean 'budget'"),
        ("[0.0, 2000.0]", "[0,5, 2]", "[low, high]"),
        ("seed = 0", "seed 0", "line 2"),
    ],
)
def test_a_mistake_in_the_study_file_is_named(mfbo, tmp_path, old, new, message):
    (tmp_path / "s.toml").write_text(TOML.replace(old, new))
    assert message in mfbo("status", code=2)


def test_imports_are_not_repeated_but_a_noisy_simulators_replicates_count(mfbo, tmp_path):
    (tmp_path / "s.toml").write_text("noisy = true\n" + TOML)
    for name, text, added in [
        ("a.csv", RUNS + "1200,Full,-0.001\n", 4),
        ("a.csv", RUNS + "1200,Full,-0.001\n" * 2, 1),
        ("copy.csv", RUNS, 0),
        ("b.csv", "Width,code,value\n1200,Full,-0.001\n7,Full,7\n", 2),
    ]:
        (tmp_path / name).write_text(text)
        assert mfbo("import", name)["added"] == added


def test_an_export_holds_no_formula_and_imports_again(mfbo, tmp_path):
    (tmp_path / "runs.csv").write_text(RUNS)
    mfbo("import", "runs.csv")
    mfbo("ask")
    assert "--force" in mfbo("export", "runs.csv", code=2) and "study itself" in mfbo(
        "export", "s.db", "--force", code=2
    )
    mfbo("export", "out.csv")
    assert next(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))["code"] == "'=rough"
    assert mfbo("import", "out.csv")["added"] == 0
    (tmp_path / "s.db").unlink()
    assert mfbo("import", "out.csv")["added"] == 3 and stored(mfbo) == EXPECTED


def test_imported_runs_are_predicted_and_reported_with_names_as_text(mfbo, tmp_path):
    (tmp_path / "s.toml").write_text(TOML.replace("Full", "<b>$x_{</b>$"))
    rows = [
        f"{x},{code},{math.sin(x / 400) + (code == '=rough')}"
        for x in range(0, 2001, 200)
        for code in ("=rough", "<b>$x_{</b>$")
    ]
    (tmp_path / "runs.csv").write_text("\n".join(["Width,code,y", *rows]))
    (tmp_path / "points.csv").write_text("width\n300,5\n")
    assert "No run has finished" in mfbo("predict", "points.csv", code=1)
    mfbo("import", "runs.csv")
    assert mfbo("predict", "points.csv")[0]["mean"] == pytest.approx(math.sin(300.5 / 400), abs=0.01)
    page = (tmp_path / mfbo("report")["file"]).read_text()
    assert (
        page.count("data:image/png") == 4
        and "<b>" not in page
        and "&lt;b&gt;" in page
        and "http" not in page.split("base64")[0]
    )


@pytest.mark.slow
def test_the_demo_reports_its_estimate_beside_the_reference(mfbo, tmp_path):
    assert "another study" in mfbo("demo", code=2)
    (tmp_path / "s.toml").unlink()
    result = mfbo("demo", "--budget", 10.1)
    assert result["reference"] == pytest.approx(0.835, abs=0.01) and 0 < result["value"] < 1
    assert (tmp_path / "demo.png").stat().st_size > 10_000 and result["spend"]["1"][0] >= 180
