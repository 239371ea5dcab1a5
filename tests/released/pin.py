"""Pin a release. With that release installed: python -m tests.released.pin FOLDER

A folder that is pinned is never written again. A later release gets a new one beside it.
"""

import dataclasses
import json
import math
import sys
from pathlib import Path

import mfbo
from tests.released import cases

POINTS = [[0.2, 0.5], [0.7, 3.0]]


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


def pin_model(name):
    model, method = cases.model(name), cases.MODELS[name][2]
    if method:
        mfbo.fit(model, method, samples=8)
    state = {key: [str(t.dtype), t.tolist()] for key, t in model.state_dict().items()}
    return {"state": state, "predictions": cases.predictions(name, model)}


def write(path, entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    write(folder / "studies.json", {name: pin_study(name, folder) for name in cases.STUDIES})
    write(folder / "models.json", {name: pin_model(name) for name in cases.MODELS})
    write(folder / "signatures.json", cases.signatures())
    write(folder / "commands.json", cases.commands())
