"""MR-SUR on the random oscillator, beside a Monte Carlo reference."""

import math
import sys
from pathlib import Path

from mfbo import plots
from mfbo.cli import config
from mfbo.cli.reply import Reply
from mfbo.files import replacing
from mfbo.goals.estimate import Exceedance
from mfbo.numerics.random import sobol
from mfbo.plots.canvas import pyplot
from mfbo.problems import Oscillator
from mfbo.study.study import Study

_REFERENCE_RUNS = 2**14
_TITLE = "# The random oscillator of mfbo demo.\n"


def demo(toml: Path | None, picture: Path, budget: float) -> Reply:
    """With `toml`, the study is defined there and stored, so that the other commands can be tried on it."""
    plt, problem = pyplot(), Oscillator(seed=0)
    if toml is None:
        goal = Exceedance(problem.threshold)
        study = Study(
            problem.inputs, problem.fidelity, goal=goal, budget=budget, noisy=True, initial=problem.initial, seed=0
        )
    elif toml.exists() and not toml.read_text(errors="replace").startswith(_TITLE):
        raise ValueError(f"{toml} holds another study. Give the demo a new name.")
    else:
        with replacing(toml) as temporary:
            temporary.write_text(_definition(problem, budget))
        study = config.load(toml).study()
    result = study.run(problem, progress=sys.stderr.isatty())
    reference = float(problem.probability(sobol(_REFERENCE_RUNS, 2, 0) * problem.bounds[1], runs=1).mean())
    error = math.sqrt(reference * (1 - reference) / _REFERENCE_RUNS)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained", width_ratios=[1.6, 1])
    plots.plot_probability(study, ax=left)
    plots.plot_spend(study, ax=right)
    with replacing(picture) as temporary:
        figure.savefig(temporary, dpi=100)
    plt.close(figure)
    text = (
        f"{result}\n\nMR-SUR       {result.value:.3f} +/- {result.std:.3f}  for a cost of {study.spent:.4g}\n"
        f"Monte Carlo  {reference:.3f} +/- {error:.3f}  for a cost of {_REFERENCE_RUNS}\nSaved {picture}."
    )
    return Reply(text, {"value": result.value, "std": result.std, "reference": reference, "spend": result.spend})


def _definition(problem: Oscillator, budget: float) -> str:
    inputs = "\n".join(f"{name} = {list(side)}" for name, side in problem.inputs.items())
    return (
        f"{_TITLE}budget = {budget}\nnoisy = true\nseed = 0\ninitial = {list(problem.initial)}\n\n"
        f'[inputs]\n{inputs}\n\n[fidelity]\nkind = "discretization"\nname = "dt"\nvalues = {problem.fidelity.values}\n'
        f'costs = {problem.fidelity.costs}\n\n[goal]\nkind = "exceedance"\nthreshold = {problem.threshold}\n'
    )
