"""Optima at which a good cheap level lacks some detail: python -m benchmarks.fine_detail

As in many designs, several inputs are best at a bound, and the dear level has effects there that the cheap one does
not resolve. The command weighs the dear runs that test the cheap level's slopes.
"""

import numpy as np
import torch

import mfbo
from benchmarks import configurations, scores
from benchmarks.common import compared, options, table
from benchmarks.compare import RANGES, paired
from mfbo.problems import Problem
from mfbo.problems.search import best_point
from mfbo.problems.shapes import standardised, waves


class FineDetail(Problem):
    """A wavy bowl whose center may be outside the box. The dear level adds random ripples around its lowest point."""

    kind, fidelity = "optimum", mfbo.Levels("level", [0, 1], [0.2, 1])

    def __init__(self, seed):
        super().__init__(seed=0)
        rng = np.random.default_rng(seed)
        self.seed, self.d = seed, int(rng.integers(4, 10))
        self.inputs, self.budget = {f"x{i}": (0.0, 1.0) for i in range(self.d)}, 6 * self.d
        weights, center = rng.uniform(0.3, 1, self.d), rng.uniform(-0.3, 1.3, self.d)
        swell, self._error = (standardised(waves(rng, 0.6 * weights), self.d) for _ in range(2))
        bowl = standardised(lambda X: np.square((X - center) * weights).sum(axis=-1), self.d)
        self._coarse = lambda X: bowl(X) + 0.2 * swell(X)
        self._ripples = standardised(waves(rng, np.ones(self.d)), self.d)
        self._size, self._width = 0.05 * 10 ** rng.random(), rng.uniform(0.25, 0.5)
        self._lowest = self._best_of(self._coarse)
        self._optimum = float(self.penalised(self._best_of(self.penalised)))

    def __reduce__(self):
        return type(self), (self.seed,)

    def facts(self):
        return {"class": "FineDetail", "seed": self.seed}

    @property
    def optimum(self):
        return self._optimum

    def penalised(self, X):
        envelope = np.exp(-np.square((X - self._lowest) / self._width).sum(axis=-1) / 2)
        return self._coarse(X) + self._size * envelope * self._ripples(X)

    def evaluate(self, X):
        inputs, is_cheap = X[..., :-1].numpy(force=True), X[..., -1].numpy(force=True) == 0
        cheap = self._coarse(inputs) + 0.03 * self._error(inputs)
        return torch.as_tensor(np.where(is_cheap, cheap, self.penalised(inputs))).to(X)

    def _best_of(self, response):
        return best_point(lambda X: response(X)[..., None], self.d, 0.0)


def main(args):
    problems = {str(seed): FineDetail(seed) for seed in range(args.first_seed, args.first_seed + args.repetitions)}
    figures = {}
    for name in ("default", "without-slopes"):
        found = compared(
            f"fine_detail_{name}_{args.first_seed}",
            problems,
            {name: configurations.keywords(name, None)},
            args,
            goal=mfbo.Minimize(),
            budget=lambda problem: problem.budget,
            repetitions=1,
            error=scores.of_generated,
        )
        each = [found.curves[problem][name].error for problem in problems]
        figures[name] = [np.array([own[measure][0, -1] for own in each]) for measure in ("error", "held")]
    rows = []
    for name, (regrets, held) in figures.items():
        ratio, doubt = paired(regrets, figures["default"][0])
        rows.append(
            [name, f"{ratio:.2f} ± {ratio * doubt:.2f}", f"{(regrets > 0.01).mean():.0%}", f"{held.mean():.0%}"]
        )
    table(["Method", "Regret over the default's", "Regrets above 0.01", "Within may_improve_by"], rows)


if __name__ == "__main__":
    main(options(__doc__, repetitions=80, first_seed=RANGES["report"] + 100))
