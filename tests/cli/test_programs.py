import json
import shutil
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest

from mfbo.cli.main import main
from mfbo.runners.results import Reader
from mfbo.runners.templates import Templates

TOML = 'budget = 6\nseed = 0\ninference = "map"\ngoal = "minimize"\n[inputs]\nx = [0, 1]\n'


@pytest.fixture
def mfbo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(name, *arguments, code=0):
        assert main([name, "s.toml", *map(str, arguments), "--json"]) == code
        out, command.errors = capsys.readouterr()
        return json.loads(out)

    return command


@pytest.mark.slow
def test_init_writes_a_study_that_runs_as_it_is(mfbo):
    mfbo("init")
    assert mfbo("run")["result"]["params"]["x"] == pytest.approx(0.47, abs=0.05)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="It needs ngspice.")
@pytest.mark.slow
def test_the_ngspice_example_finds_the_damping_that_theory_gives(mfbo, tmp_path):
    example = Path(__file__).parents[2] / "examples" / "filter"
    shutil.copy(example / "filter.cir", tmp_path)
    (tmp_path / "s.toml").write_text('inference = "map"\n' + (example / "study.toml").read_text())
    status = mfbo("run")
    resistance, capacitance, _ = status["result"]["params"].values()
    assert status["failed"] == 0 and resistance / 2 * (capacitance / 0.01) ** 0.5 == pytest.approx(0.69, abs=0.03)


def test_a_deck_is_filled_in_and_everything_else_is_left_as_it_was(tmp_path):
    (tmp_path / "case" / "empty").mkdir(parents=True)
    (tmp_path / "case" / "deck").write_bytes(b"\xe9 {x} {{1, 2}} {{a, b}}\r\n{{X:8.3f}}{{ n:3d}}|{{ code }}\r\n")
    (tmp_path / "case" / "mesh").write_bytes(b"\0\1{{y}}" + bytes(range(1, 200)))
    (tmp_path / "wide").write_text("{{x}}", encoding="utf-16")
    templates = Templates(tmp_path, ["case", "wide"], ["x", "n", "code"])
    templates.write(tmp_path / "run", {"x": 0.5, "n": 7, "code": "{{x}}"})
    assert (tmp_path / "run/case/deck").read_bytes() == b"\xe9 {x} {{1, 2}} {{a, b}}\r\n   0.500  7|{{x}}\r\n"
    assert (tmp_path / "run/case/mesh").read_bytes() == (tmp_path / "case/mesh").read_bytes()
    assert (tmp_path / "run/wide").read_text("utf-16") == "0.5" and (tmp_path / "run/case/empty").is_dir()


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("a\n{{xx}}", "line 2: 'xx' is not an input"),
        ("{{x:4.3f}}", "wider than"),
        ("{{x:8d}}", "cannot show"),
        ("{{x:9999999f}}", "not a format"),
        ("", "never gets"),
    ],
)
def test_a_faulty_deck_is_refused_before_any_run(mfbo, tmp_path, deck, message):
    (tmp_path / "deck").write_text(deck)
    (tmp_path / "s.toml").write_text(TOML + '[simulator]\ncommand = ["cat", "deck"]\ntemplates = ["deck"]')
    assert message in mfbo("run", code=2)["error"] and not (tmp_path / "s.db").exists()


@pytest.mark.parametrize("bounds", ["[1e-6, 2e-6]", "[5, 5.0001]", "{ low = 1e-6, high = 1, log = true }", "1e-6"])
def test_a_format_that_rounds_an_input_away_is_refused(mfbo, tmp_path, bounds):
    (tmp_path / "deck").write_text("{{y:10.4f}} {{x:10.4f}}")
    study = f'budget = 9\ngoal = "minimize"\n[inputs]\ny = [-1, 1]\nx = {bounds}\n'
    (tmp_path / "s.toml").write_text(study + '[simulator]\ncommand = ["cat", "deck"]\ntemplates = ["deck"]')
    assert "{{x:10.4f}} rounds" in mfbo("run", code=2)["error"] and not (tmp_path / "s.db").exists()


def test_a_result_is_found_anywhere_in_a_long_log(tmp_path):
    (tmp_path / "log").write_text("value = 1.5\ndrag is 7\n" + "iterating ...\n" * 700_000 + "took 12 s\n")
    assert (
        Reader(None, None).read(tmp_path / "log")[0] == 1.5
        and Reader(None, r"drag is (\d)").read(tmp_path / "log")[0] == 7
    )


def test_a_failing_program_shows_the_end_of_both_its_outputs_and_can_be_retried(mfbo, tmp_path):
    script = "test -e $1/licence && echo $0 && exit; echo no licence; echo see above >&2; exit 4"
    (tmp_path / "s.toml").write_text(
        TOML + f'[simulator]\nworkers = 6\ncommand = ["sh", "-c", "{script}", "{{x}}", "{{study}}"]'
    )
    assert "exit code 4: see above | no licence" in mfbo("run", code=1)["error"]
    (tmp_path / "licence").touch()
    assert len(mfbo("retry")["retried"]) == 6 and mfbo("run")["done"] == 6


def test_an_edited_file_blocks_nothing_but_new_runs_until_it_is_amended(mfbo, tmp_path):
    (tmp_path / "s.toml").write_text(TOML)
    mfbo("ask", "-n", 3)
    assert mfbo("tell", 0, 123)["value"] == 123 and not mfbo.errors
    for edit in ("[0, 1", "[0, 2]"):
        (tmp_path / "s.toml").write_text(TOML.replace("[0, 1]", edit))
        for command in (("correct", 0, 0.123), ("status",), ("export",), ("trials",)):
            assert mfbo(*command) and "mfbo amend" in mfbo.errors
    assert "amend" in mfbo("ask", code=1)["error"] and mfbo("amend")["changes"] == ["  inputs.x.high: was 1.0, now 2.0"]
    mfbo("abandon", 1, 2)
    assert [(row["state"], row["value"]) for row in mfbo("trials")] == [("done", 0.123), *[("abandoned", None)] * 2]
    assert not mfbo.errors and mfbo("ask")[0]["id"] == 3


def test_quick_commands_import_no_torch_and_show_labels_as_text(mfbo, tmp_path):
    (tmp_path / "s.toml").write_text(
        TOML + '[fidelity]\nkind = "levels"\nname = "code"\nvalues = ["=a", "b"]\ncosts = [0.5, 1]'
    )
    mfbo("ask", "-n", 3)
    commands = [
        "tell s.toml 0 nan",
        "trials s.toml",
        "retry s.toml",
        "tell s.toml 0 1",
        "correct s.toml 0 2",
        "abandon s.toml 1",
        "export s.toml",
        "init t.toml",
    ]
    script = (
        f"import sys; from mfbo.cli.main import main; sys.exit(any(main(c.split()) for c in {commands}) or "
        "'torch' in sys.modules)"
    )
    listed = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    assert "code==a" in listed and "Trial 0 failed: The value was nan." in listed
    mfbo("export", "runs.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "runs.xlsx").active["C2"]
    assert (cell.value, cell.data_type) == ("=a", "s") and mfbo("import", "runs.xlsx")["rows"] == 1
