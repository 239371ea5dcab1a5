"""Pin a release. With that release installed: python -m tests.released.pin FOLDER

A folder that is pinned is never written again. A later release gets a new one beside it.
"""

import dataclasses
import json
import math
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import mfbo
from tests.released import cases, features

POINTS = [[0.2, 0.5], [0.7, 3.0]]

# Trials 0 and 1 end at once. Trial 2 ends once its study has been killed, and trial 3 is killed with it.
PROGRAM = """budget = 6
seed = 0
initial = 6
goal = "minimize"

[inputs]
x = [0, 1]

[simulator]
command = ["sh", "-c", "while [ {id} -ge 2 -a -e ../../wait{id} ]; do sleep 0.1; done; echo value = {x}"]
workers = 2
"""


def pin_study(name, folder):
    """An unfinished study, with an added run, chosen runs, a failed run and a pending one."""
    study = cases.study(name, folder / f"{name}.db")
    cases.advance(name, study, 19)
    params = study.trials[0].params | {"x": 0.123}
    study.add(params, **cases.outcome(name, **params), variance=1e-4 if name == "exceedance-meshes" else None)
    (trial,) = study.ask()
    study.tell(trial, math.nan, cost=cases.outcome(name, **trial.params)["cost"])
    study.ask()
    prediction = study.predict(POINTS)
    return {
        "trials": [dataclasses.asdict(trial) for trial in study.trials],
        "spent": study.spent,
        "mean": prediction.mean.tolist(),
        "std": prediction.std.tolist(),
    }


def pin_features(name, folder):
    """The same for a study with features, which has been mended, amended and looked at."""
    case, study = features.CASES[name], features.study(name, folder / f"{name.replace(' ', '-')}.db", amended=False)
    features.advance(name, study, 16)
    case.mend(study)
    if case.amended:
        study.amend(**case.amended)
    features.advance(name, study, 10)
    study.ask()
    study.result()
    return {
        "trials": [dataclasses.asdict(trial) for trial in study.trials],
        "spent": study.spent,
        "predictions": features.predictions(study),
    }


def pin_programs(folder):
    """A study that was killed while two programs ran."""
    folder.mkdir()
    (folder / "study.toml").write_text(PROGRAM)
    waits = [folder / f"wait{id_}" for id_ in (2, 3)]
    for path in waits:
        path.touch()
    driver = subprocess.Popen([sys.executable, "-m", "mfbo", "run", str(folder / "study.toml")])
    started = folder / "study-runs" / "000003" / ".mfbo-started"
    while not started.exists():
        time.sleep(0.1)
    time.sleep(1)
    driver.kill()
    os.kill(json.loads(started.read_text())["process"], signal.SIGTERM)
    time.sleep(1)
    for path in waits:
        path.unlink()
    time.sleep(1)
    for path in folder.glob("*/*/.mfbo-started"):  # No machine's name is to be stored.
        path.write_text(json.dumps(json.loads(path.read_text()) | {"host": "localhost"}))


def pin_model(name):
    model, method = cases.model(name), cases.MODELS[name][2]
    if method:
        mfbo.fit(model, method, samples=8)
    state = {key: [str(t.dtype), t.tolist()] for key, t in model.state_dict().items()}
    return {"state": state, "predictions": cases.predictions(name, model)}


def listed_in_the_reference(signatures):
    """A class's other members are internal."""
    listed = set(re.findall(r"`(?:Study\.)?(\w+)[`(]", (Path(__file__).parents[2] / "docs" / "api.md").read_text()))
    internal = [name for name in signatures if name.rpartition(".")[0] in signatures]
    return {name: value for name, value in signatures.items() if name not in internal or name.split(".")[-1] in listed}


def write(path, entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    write(folder / "studies.json", {name: pin_study(name, folder) for name in cases.STUDIES})
    write(folder / "features.json", {name: pin_features(name, folder) for name in features.CASES})
    pin_programs(folder / "programs")
    write(folder / "models.json", {name: pin_model(name) for name in cases.MODELS})
    write(folder / "signatures.json", listed_in_the_reference(cases.signatures()))
    write(folder / "commands.json", cases.commands())
