"""The studies that are pinned for their features, written against the public interface alone."""

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import scipy.stats

import mfbo

BOX = {"x": (0, 1), "y": (0, 1)}
LEVELS = mfbo.Levels("f", ["rough", "full"], [0.25, 1])
ROWS = {
    "name": [f"m{i}" for i in range(40)],
    "x": [i / 39 for i in range(40)],
    "y": [i * 7 % 40 / 39 for i in range(40)],
}


def smooth(x, y, f="full", **_):
    return math.sin(5 * x) + (y - 0.4) ** 2 + 0.3 * (f == "rough") * math.cos(3 * x)


def part(x, y, f="full"):
    return {"mass": 1 + x + y, "stress": 3 - smooth(x, y, f), "cost_of_use": (x - 0.6) ** 2 + y}


def curve(x, y, f):
    return {"decay": [smooth(x, y, f) * math.exp(-t * y) for t in range(6)], "peak": x + y}


def alloyed(x, y, alloy, ribs, load, cells):
    return smooth(x, y) + {"steel": 0.5, "tin": 0.0, "zinc": 0.2}[alloy] + ribs / 20 + load / cells


def tie(x, y, f="full"):
    return {"mass": 1 + x, "stress": (1 + y + 0.1 * (f == "rough")) / (0.5 + x)}


def spring(x, y, load, f):
    return {"stretch": load * (x + 0.1 * (f == "rough")) + y * load**2}


def shared(x, y, share):
    return smooth(x, y) + 0.3 * (1 - share) * math.cos(3 * x)


def meshed(x, y, cells, steps):
    return smooth(x, y) + x / cells**2 + (1 + y) / steps


def coded(x, y, f):
    return {"section": math.sin(5 * x), "panel": smooth(x, y, "rough"), "full": smooth(x, y)}[f]


def trained(x, y, epochs):
    losses = {done: smooth(x, y) + (1 + x) / done for done in (3, 9, 27) if done <= epochs}
    return {"value": losses.pop(epochs), "stages": losses}


def is_allowed(x, y):
    return x * y < 0.6


def corrected(study):
    study.correct(1, 0.125)
    study.abandon(2)
    study.correct(study.add({"x": 0.3, "y": 0.3, "f": "full"}, 100.0), 1.0)
    study.add_table({"x": [0.15, 0.85], "y": [0.5, 0.5], "f": ["rough", "full"], "value": [0.96, -0.88]})


def interrupted_in_a_block(study):
    """`run` is stopped in the middle of its first block of nearly free runs, whose rest stay pending."""
    calls = itertools.count()

    def simulator(x, y, f):
        if next(calls) == 20:
            raise KeyboardInterrupt
        return smooth(x, y, f)

    with contextlib.suppress(KeyboardInterrupt):
        study.run(simulator, progress=False)


class Case(NamedTuple):
    """A study's arguments, its simulator, what is done to it half way, and the objects that `load` needs."""

    arguments: dict
    simulator: Callable = smooth
    mend: Callable = lambda study: None
    amended: dict = {}
    callables: dict = {}


RANDOM = {"x": scipy.stats.norm(0.5, 0.1), "y": scipy.stats.lognorm(0.3, scale=0.4)}
OUTPUTS = ["mass", "stress", "cost_of_use"]
CASES = {
    "named outputs": Case({"outputs": OUTPUTS, "goal": mfbo.Maximize(output="stress")}, part),
    "limits": Case({"outputs": OUTPUTS, "goal": mfbo.Minimize(output="mass", subject_to=["stress <= 2.5"])}, part),
    "front": Case(
        {"outputs": OUTPUTS, "goal": mfbo.Pareto(["mass", "cost_of_use"], subject_to=["stress <= 3.5"])}, part
    ),
    "curve": Case({"outputs": {"decay": mfbo.Output(6), "peak": mfbo.Output()}, "goal": mfbo.Emulate()}, curve),
    "categories": Case(
        {
            "inputs": BOX
            | {"alloy": mfbo.Categorical(["steel", "tin", "zinc"]), "ribs": mfbo.Integer(1, 4), "load": 2.0},
            "fidelity": mfbo.Discretization("cells", [10, 40], [0.25, 1], finer="larger"),
            "goal": mfbo.Minimize(),
        },
        alloyed,
    ),
    "region": Case({"allowed": ["x + y <= 1.4"], "goal": mfbo.Emulate()}),
    "region of a function": Case({"allowed": is_allowed, "goal": mfbo.Minimize()}, callables={"allowed": is_allowed}),
    "pool": Case({"inputs": ["x", "y"], "candidates": ROWS, "goal": mfbo.Minimize()}),
    "distributions": Case(
        {
            "inputs": {"x": mfbo.Normal(0.5, 0.1), "y": scipy.stats.lognorm(0.3, scale=0.4)},
            "goal": mfbo.Exceedance(-0.5, above=False, tolerance=0.001),
        }
    ),
    "corrections": Case({"goal": mfbo.Minimize()}, mend=corrected),
    "amendments": Case(
        {"goal": mfbo.Minimize()}, amended={"goal": mfbo.Exceedance(0.5), "inputs": BOX | {"x": (0, 1.2)}, "budget": 40}
    ),
    "samples": Case({"goal": mfbo.Minimize(), "inference": "auto"}),
    "warp and wild run": Case(
        {"goal": mfbo.Emulate(), "fidelity": None, "initial": 24},
        lambda x, y: math.exp(5 * smooth(x, y)),
        lambda study: study.correct(3, 1e12),
    ),
    "statistic": Case({"inputs": RANDOM, "goal": mfbo.Estimate("mean(value) + 2 * std(value)")}),
    "scatter": Case(
        {
            "inputs": {"x": mfbo.Real(0, 1, scatter=0.02), "y": mfbo.Normal(0.5, 0.1)},
            "outputs": ["mass", "stress"],
            "goal": mfbo.Minimize(output="mean(mass)", subject_to=["P(stress > 1.8) <= 0.01"]),
        },
        tie,
    ),
    "copula": Case(
        {
            "inputs": RANDOM,
            "goal": mfbo.Estimate(
                "quantile(value, 0.9)", distribution={("x", "y"): mfbo.Copula(list(RANDOM.values()), 0.6)}
            ),
        }
    ),
    "calibration": Case(
        {
            "inputs": BOX | {"load": (0, 2)},
            "outputs": ["stretch"],
            "goal": mfbo.Calibrate({"load": [0.5, 1, 2], "stretch": [0.28, 0.71, 1.99]}, noise={"stretch": 0.02}),
        },
        spring,
    ),
    "fraction": Case(
        {"fidelity": mfbo.Fraction("share", [0.25, 0.5, 1], [0.25, 0.5, 1]), "initial": None, "goal": mfbo.Minimize()},
        shared,
    ),
    "several parameters": Case(
        {
            "fidelity": [mfbo.Discretization(name, [4, 8], [0.5, 1], target=math.inf) for name in ("cells", "steps")],
            "initial": None,
            "goal": mfbo.Emulate(),
        },
        meshed,
    ),
    "unordered codes": Case(
        {
            "fidelity": mfbo.Levels(
                "f", ["section", "panel", "full"], [0.2, 0.2, 1], ordered=False, uses={"section": ["x"]}
            ),
            "initial": [6, 6, 4],
            "goal": mfbo.Emulate(),
        },
        coded,
    ),
    "stages": Case(
        {
            "fidelity": mfbo.Discretization("epochs", [3, 9, 27], [0.1, 0.3, 1], resumes=True),
            "initial": None,
            "goal": mfbo.Minimize(),
        },
        trained,
    ),
    "blocks": Case(
        {"fidelity": mfbo.Levels("f", ["rough", "full"], [1e-3, 1]), "goal": mfbo.Emulate()},
        mend=interrupted_in_a_block,
    ),
}


def study(name, path, amended=True):
    case = CASES[name]
    usual = {"inputs": BOX, "fidelity": LEVELS, "budget": 35, "initial": [10, 4], "seed": 5, "inference": "map"}
    return mfbo.Study(**usual | case.arguments | (case.amended if amended else {}), path=path, device="cpu")


def advance(name, study, steps):
    for _ in range(steps):
        for trial in study.ask():
            study.tell(trial, CASES[name].simulator(**trial.params))


def predictions(study):
    """By output, the means and the deviations at the inputs of two trials."""
    table = {name: [trial.params[name] for trial in (study.trials[0], study.trials[-1])] for name in study.inputs}
    found = {name or "value": study.predict(table, name) for name in study.outputs or [None]}
    return {name: [each.mean.ravel().tolist(), each.std.ravel().tolist()] for name, each in found.items()}
