"""From screening to a verified design, with a program and a study file alone."""

import json

import numpy as np
import pytest
from scipy.stats import norm

from mfbo.cli.main import main

PROGRAM = """import sys
t, k, dust = map(float, sys.argv[1:])
print("mass =", 2 * t)
print("sag =", k - t + 0.001 * dust)
"""
FILE = """budget = {budget}
seed = 0
inference = "map"
[outputs]
mass = {{ unit = "kg" }}
sag = {{ unit = "mm" }}
[inputs]
t = {{ low = 1, high = 4, unit = "cm"{scatter} }}
k = [2, 5]
dust = {dust}
[simulator]
command = ["{{python}}", "-S", "FOLDER/beam.py", "{{t}}", "{{k}}", "{{dust}}"]
[goal]
"""
DESIGN = 'kind = "minimize"\noutput = "mean(mass)"\nsubject_to = ["P(sag > 1) <= 0.01"]\n[goal.distribution]\n'


@pytest.fixture
def mfbo(tmp_path, capsys):
    (tmp_path / "beam.py").write_text(PROGRAM)

    def call(command, *arguments, code=0):
        assert main([command, str(tmp_path / "s.toml"), *map(str, arguments), "--json"]) == code, capsys.readouterr()
        return json.loads(capsys.readouterr().out)

    return call


def write(folder, goal, budget, dust="0.5", scatter=""):
    text = FILE.format(budget=budget, dust=dust, scatter=scatter).replace("FOLDER", folder.as_posix())
    (folder / "s.toml").write_text(text + goal)


@pytest.mark.slow
def test_the_whole_chain(mfbo, tmp_path):
    write(tmp_path, 'kind = "emulate"', 14, dust="[0, 1]")
    mfbo("run")
    assert mfbo("sensitivity")["can_be_held"] == ["dust"]
    assert mfbo("sensitivity", "--of", "mass")["can_be_held"] in (["dust", "k"], ["k", "dust"])
    write(tmp_path, 'kind = "calibrate"\nobserved = { t = [2], sag = [1.5] }\nnoise = 0.1', 16)
    mfbo("amend")
    mfbo("run")
    write(tmp_path, DESIGN + 'k = "posterior"', 18, scatter=", scatter = 0.05")
    mfbo("amend")
    t = mfbo("run")["result"]["params"]["t"]
    assert t == pytest.approx(2.5 + norm.isf(0.01) * np.hypot(0.1, 0.05), abs=0.03)
    found = mfbo("verify", "--runs", 24)
    assert found["survived"] and found["result"]["params"]["t"] == t and mfbo("verify", "--runs", 24) == found
    status = mfbo("status")
    assert status["spent"] == status["budget"] == 42
    assert [own["question"] for own in status["earlier"]] == ["Emulate mass, sag", "Calibrate k to measurements of sag"]
    mfbo("report")
    mfbo("export-model", "--all")
    assert "survived 24 fresh runs" in (tmp_path / "s.html").read_text()
    (tmp_path / "beam.py").write_text(PROGRAM.replace("k - t", "k - t + 0.5"))
    assert not mfbo("verify", "--runs", 20, code=4)["survived"]


def test_a_file_of_samples_beside_the_study_file_may_then_be_deleted(mfbo, tmp_path):
    (tmp_path / "k.csv").write_text("Samples of the stiffness\nK;other\n2,5;1\n3,5;2\n")
    write(tmp_path, 'kind = "estimate"\nstatistic = "mean(sag)"\n[goal.distribution]\nk = "k.csv"\nt = 2', 10)
    assert mfbo("run")["result"]["value"] == pytest.approx(1, abs=0.01)
    (tmp_path / "k.csv").unlink()
    assert mfbo("run")["result"]["value"] == pytest.approx(1, abs=0.01)
