"""What a cheap level saves, by how well it correlates: python -m benchmarks.bands

Each generated problem is first solved with the dear level alone. The measure is the cost at which a study with both
levels has an answer as good as that one's last, as a share of its budget. Regret falls steeply at the end of a study,
so this is far steadier than a ratio of final errors.
"""

import math

import numpy as np
import torch

import mfbo
from benchmarks import scores
from benchmarks.common import compared, options, table
from benchmarks.compare import RANGES, paired
from mfbo.numerics.random import sobol
from mfbo.problems import Generated, Problem
from mfbo.problems.shapes import standardised, waves

BANDS = {"good": (0.95, 0.999), "fair": (0.7, 0.9), "useless": (0.0, 0.0)}
SHARES = np.array([0.25, 0.35, 0.5, 0.6, 2 / 3, 0.8, 1, 1.15, 1.3])  # Of the budget, at which answers are read.


class Banded(Problem):
    """A generated problem, whose cheap level has a correlation within a band and is 3 to 100 times cheaper.

    In a third of them, a part of the cheap level's error is a basin far from the optimum. In another third the cheap
    level is the dear one at shifted inputs, unless it is useless.
    """

    def __init__(self, band, seed, kind="optimum"):
        super().__init__(seed=0)
        self.band, self.seed, self.kind, self._dear = band, seed, kind, Generated(kind, seed)
        self.d, self.inputs, self.budget = self._dear.d, self._dear.inputs, 4 * self._dear.d + 6
        rng, (low, high) = np.random.default_rng([list(BANDS).index(band), seed]), BANDS[band]
        self.correlation = 1 - (1 - low) * ((1 - high) / (1 - low)) ** rng.random()
        self.fidelity = mfbo.Levels("level", [0, 1], [round(0.01 * (100 / 3) ** rng.random(), 3), 1])
        self._scale, self._offset = rng.uniform(0.7, 1.3), rng.normal(0, 0.5)
        self._error = self._unrelated(rng)
        self._shift = self._suitable_shift(rng) if seed % 3 == 1 and self.correlation else None

    def __repr__(self):
        return f"{self.band} {self.seed}: {self._dear.shape.__name__}, {self.d} inputs, cost {self.fidelity.costs[0]}"

    def __reduce__(self):
        return type(self), (self.band, self.seed, self.kind)

    def facts(self):
        return {"class": "Banded", "band": self.band, "seed": self.seed, "kind": self.kind}

    @property
    def optimum(self):
        return self._dear.optimum

    @property
    def goal(self):
        return self._dear.goal

    @property
    def event(self):
        return self._dear.event

    def truth(self, X):
        return self._dear.truth(X)

    def penalised(self, X):
        return self._dear.penalised(X)

    def evaluate(self, X):
        inputs = X[..., :-1].numpy(force=True)
        dear = self.penalised(inputs)
        mixed = self.correlation * dear + math.sqrt(1 - self.correlation**2) * self._error(inputs)
        if self._shift is not None:
            mixed = self.penalised(inputs + self._shift)
        return torch.as_tensor(np.where(X[..., -1].cpu() == 0, self._offset + self._scale * mixed, dear)).to(X)

    def _suitable_shift(self, rng):
        """The shortest, in a random direction, that lowers the correlation to the problem's own."""
        X, direction = sobol(1024, self.d, 0).numpy(), rng.normal(size=self.d)
        for shift in np.geomspace(1e-3, 0.5, 60)[:, None] * direction / abs(direction).max():
            if np.corrcoef(self.penalised(X), self.penalised(X + shift))[0, 1] < self.correlation:
                return shift
        return None

    def _unrelated(self, rng):
        """A response of unit deviation that does not correlate with the dear level."""
        X, ripples = sobol(1024, self.d, 0).numpy(), standardised(waves(rng, np.full(self.d, 0.6)), self.d)
        dear = self.penalised(X)
        low = X[dear.argsort()[:256]]
        decoy = low[np.square(low - low[0]).sum(axis=-1).argmax()]
        basin = standardised(lambda X: -np.exp(-np.square(X - decoy).mean(axis=-1) / 0.03), self.d)

        def error(X):
            return ripples(X) + 2 * (self.seed % 3 == 0) * basin(X)

        slope = np.polyfit(dear, error(X), 1)[0]
        return standardised(lambda X: error(X) - slope * self.penalised(X), self.d)


def solved(kind, band, method, shares, args):
    """Each problem's error and whether its error bar held, at these shares of its budget."""
    drawn = [Banded(band, args.first_seed + i, kind) for i in range(args.repetitions)]
    found = compared(
        f"bands_{kind}_{band}_{method}_{args.first_seed}",
        {str(problem): problem for problem in drawn},
        {method: {"method": method, "inference": "auto"}},
        args,
        goal=lambda problem: problem.goal,
        budget=lambda problem: float(shares[-1] * problem.budget),
        at=lambda problem: shares * problem.budget,
        repetitions=1,
        error=scores.of_generated,
    )
    each = [found.curves[str(problem)][method].at(shares * problem.budget) for problem in drawn]
    return (np.array([own[name][0] for own in each]) for name in ("error", "held"))


def rows(kind, args):
    # The dear level is the same in every band.
    (alone, _), columns = solved(kind, "good", "one-level", SHARES[SHARES <= 1], args), [4, 6]
    for band in BANDS:
        errors, held = solved(kind, band, "default", SHARES, args)
        costs = np.where(errors <= alone[:, -1:], SHARES, math.inf).min(axis=-1)
        pairs = (paired(errors[:, column], alone[:, column]) for column in columns)
        ratios = [f"{ratio:.2f} ± {ratio * doubt:.2f}" for ratio, doubt in pairs]
        yield [kind, band, float(np.median(costs)), *ratios, f"{held[:, columns[-1]].mean():.0%}"]


if __name__ == "__main__":
    arguments = options(__doc__, 100, ("optimum", "probability", "emulation"), first_seed=RANGES["report"])
    header = ["Kind", "Cheap level", "Median share of the budget", "Error over one level's, at two thirds"]
    table(
        [*header, "At the budget", "Error bar held"], (row for kind in arguments.only for row in rows(kind, arguments))
    )
