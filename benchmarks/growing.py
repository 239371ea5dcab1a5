"""A study in five inputs that already has many runs."""

import time

import numpy as np
import torch

import mfbo

GOALS = {"minimize": mfbo.Minimize(), "exceedance": mfbo.Exceedance(1.2), "emulate": mfbo.Emulate()}
RESPONSES = {
    "smooth": lambda a, b, c, d, e: np.sin(6 * a) + 2 * (b - 0.4) ** 2 + c * d + np.cos(3 * e) * a,
    "rough": lambda *x: (
        3 * np.exp(-8 * sum((u - 0.3) ** 2 for u in x)) + abs(x[0] - x[1]) ** 1.5 + 0.3 * np.sin(9 * x[2] * x[3])
    ),
}


def points(n, seed):
    return torch.quasirandom.SobolEngine(5, True, seed).draw(n, dtype=torch.float64).tolist()


class Growing:
    def __init__(self, goal, response, cheap, dear, device):
        self.truth = RESPONSES[response]
        inputs, levels = dict.fromkeys("abcde", (0, 1)), mfbo.Levels("level", [1, 2], [0.1, 1])
        self.study = mfbo.Study(inputs, levels, goal=GOALS[goal], budget=1e4, initial=[16, 6], seed=0, device=device)
        for level, count in ((1, cheap), (2, dear)):
            for x in points(count, level - 1):
                self.study.add(dict(zip([*inputs, "level"], [*x, level], strict=True)), self.simulate(*x, level))

    def simulate(self, a, b, c, d, e, level):
        value = self.truth(a, b, c, d, e)
        return float(value if level == 2 else 0.8 * value + 0.3 * a * e + 0.1 * np.sin(4 * b))

    def step(self):
        """Its seconds, without the simulator's."""
        start = time.perf_counter()
        (trial,) = self.study.ask()
        taken = time.perf_counter() - start
        self.study.tell(trial, self.simulate(**trial.params))
        return taken

    def accuracy(self):
        """The RMSE, and the share of the truth that is within 1.96 deviations."""
        X = np.array(points(1000, 7))
        found = self.study.predict(X)
        errors = np.abs(found.mean - self.truth(*X.T))
        return float(np.sqrt(np.mean(errors**2))), float(np.mean(errors < 1.96 * found.std))
