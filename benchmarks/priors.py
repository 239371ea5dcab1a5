"""Fit the numbers of a study's model to held-out scores, and write their table: python -m benchmarks.priors

Each data set is scored twice, with a random half of the numbers a step to one side and then to the other. Regressing
the differences on the steps gives every number's slope at once (Spall 1992). A number then moves downhill, by less the
less sure its slope is. Each round has new data sets, all from the seeds for design.
The command carries on from the present table.
"""

import json
import math
import random
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import collect, options, table
from benchmarks.data_sets import data_set
from benchmarks.emulators import scores
from mfbo.numerics import fitted

MIXTURE = {"spread": 2, "lacking": 3, "gathered": 2, "botorch": 2, "powers": 1, "five": 1, "patchy": 1, "diverged": 1}
LARGEST_DIFFERENCE = 2.0  # So that no one data set decides a slope.
SHORTFALL = 4.0  # The weight of coverage below 90%, beside the logarithms of the error and of the interval score.
SURE = 2.0  # A slope of so many standard errors moves its number half as far as a certain one.


class Number(NamedTuple):
    """A step is added to it, or on the scales "log" and "logit" to that function of it."""

    step: float
    scale: str
    meaning: str

    def moved(self, value, steps):
        shift = self.step * steps
        if self.scale == "logit":
            return 1 / (1 + (1 / value - 1) * math.exp(-shift))
        return value * math.exp(shift) if self.scale == "log" else value + shift


NUMBERS = {
    "reach": Number(0.4, "log", "A lengthscale's median, in sides of the box, over the root of the number of inputs."),
    "lengthscale_std": Number(0.25, "log", "The deviation of a lengthscale's logarithm."),
    "lengthscale_correlation": Number(0.8, "logit", "Between the logarithms of two inputs' lengthscales."),
    "deviation": Number(0.7, "log", "The median of the response's deviation, in ranges of the runs."),
    "variance_std": Number(0.35, "log", "The deviation of the logarithm of the response's variance."),
    "blend": Number(2.0, "plain", "The mean logit of the Matérn share of the correlation."),
    "blend_std": Number(0.4, "log", "The deviation of that logit."),
    "roughness": Number(2.5, "plain", "The mean logarithm of the rough term's share of the variance."),
    "roughness_std": Number(0.25, "log", "The deviation of that logarithm."),
    "slopes": Number(2.0, "plain", "The mean logarithm of the slopes' variance over the response's."),
    "slopes_std": Number(0.3, "log", "The deviation of that logarithm."),
    "jitter": Number(1.2, "log", "The median of a lone level's jitter, in hundredths of the runs' range."),
    "gap_variance": Number(1.5, "plain", "The mean logarithm of a difference's variance over the response's."),
    "gap_variance_std": Number(0.35, "log", "The deviation of that logarithm."),
    "gap_reach": Number(0.5, "log", "The median of a difference's lengthscales over the response's."),
    "gap_lengthscale_correlation": Number(0.8, "logit", "Between the logarithms of two of those lengthscales."),
    "rho_std": Number(0.5, "log", "The deviation of the factor between two levels, whose mean is one."),
    "power_size": Number(2.5, "log", "The median of the common size of the inputs' powers."),
    "power_size_std": Number(0.3, "log", "The deviation of that size's logarithm."),
    "power_start": Number(1.0, "log", "The size from which a fit of the powers starts."),
    "odds_log_inputs": Number(2.0, "plain", "The prior log odds of taking the positive inputs in logarithms."),
    "odds_log": Number(2.0, "plain", "Those of taking the output in logarithms."),
    "odds_warp": Number(2.0, "plain", "Those of any other warp."),
    "odds_warp_per_run": Number(0.08, "plain", "Added to those of a warp for each run."),
    "odds_nonlinear": Number(2.5, "plain", "Those of a nonlinear link."),
    "odds_reversed": Number(2.0, "plain", "Those of a reversed link."),
    "odds_wild": Number(2.5, "plain", "Those of each wild run."),
    "spare_runs": Number(2.0, "plain", "Dear runs beyond what a linear link uses up, before it may be reversed."),
    "link_doubt": Number(0.4, "plain", "How far a nonlinear link may raise the mean logarithm of the deviation."),
    "warp_target_share": Number(0.8, "logit", "Of a warp's gain in evidence, by which the target's runs may lose."),
    "warp_margin": Number(0.7, "log", "On the warped scale, how far a warp stays curved beyond all that is known."),
    "warp_sure": Number(0.5, "log", "Deviations by which a plane must pass a value, for a warp to be curved there."),
    "warp_furthest": Number(0.7, "log", "Ranges of the warped runs, beyond which no plane is believed."),
    "plane_misfit": Number(0.8, "logit", "The most of the variance that a plane may leave, for a fitted centre."),
    "lone_size": Number(0.4, "log", "Ranges of the other runs, beyond which a run with no neighbour may be wild."),
    "as_hard": Number(0.8, "log", "A run whose variance is within this factor of a point's is as hard to predict."),
}


def loss(layout, seed, numbers):
    fitted.FITTED.update(json.loads(numbers))
    found = scores(data_set(layout, seed))
    return math.log(found["error"] * found["score"]) / 2 + SHORTFALL * max(0.9 - found["held"], 0)


def moved(numbers, steps):
    pairs = zip(NUMBERS.items(), steps, strict=True)
    return {name: float(f"{number.moved(numbers[name], step):.3g}") for (name, number), step in pairs}


def slopes(numbers, seeds, args):
    """Of the loss, for a step of each number, and their standard errors."""
    steps = np.array([np.random.default_rng(seed).choice([-1, 0, 0, 1], len(NUMBERS)) for seed in seeds])
    cases = [
        (*random.Random(seed).choices(list(MIXTURE), MIXTURE.values()), seed, json.dumps(moved(numbers, side * own)))
        for seed, own in zip(seeds, steps, strict=True)
        for side in (1, -1)
    ]
    losses = collect("priors", loss, cases, args)
    above, below = np.reshape([losses[case] for case in cases], (-1, 2)).T
    halves = (above - below).clip(-LARGEST_DIFFERENCE, LARGEST_DIFFERENCE) / 2
    inverse = np.linalg.pinv(steps)
    found = inverse @ halves
    return found, np.sqrt(np.square(inverse) @ np.square(halves - steps @ found))


def write(numbers):
    rows = [f"# {number.meaning}\n{name} = {numbers[name]!r}\n" for name, number in NUMBERS.items()]
    text = "\n".join(["# Written by `python -m benchmarks.priors`.\n", *rows])
    Path(fitted.__file__).with_suffix(".toml").write_text(text, encoding="utf-8")


def main():
    args = options(__doc__, repetitions=800, rounds=2, first_seed=4000)
    numbers = dict(fitted.FITTED)
    for round_ in range(args.rounds):
        first = args.first_seed + round_ * args.repetitions
        found, doubts = slopes(numbers, range(first, first + args.repetitions), args)
        sureness = found**4 / (found**4 + (SURE * doubts) ** 4)
        before, numbers, args.fresh = numbers, moved(numbers, -np.sign(found) * sureness), False
        rows = zip(NUMBERS, before.values(), found, doubts, numbers.values(), strict=True)
        table([f"Round {round_ + 1}", "Before", "Slope", "Standard error", "After"], rows)
    write(numbers)


if __name__ == "__main__":
    main()
