"""Whether stacking designs meet their tolerance: python -m benchmarks.stacking"""

import numpy as np
import torch

import mfbo
from benchmarks.common import collect, options, pick, table, verdict
from mfbo.problems import MultiLevelCurrin, Poisson

PROBLEMS = {"Currin": MultiLevelCurrin, "Poisson": Poisson}
SETTINGS = [("Currin", "l2", t) for t in (2, 1, 0.5)] + [
    ("Poisson", n, t) for n in ("l2", "sup") for t in (0.02, 0.005, 0.001)
]


def design(name, norm, tolerance, seed, device):
    problem = PROBLEMS[name]()
    study = mfbo.Study(
        problem.inputs, problem.fidelity, goal=mfbo.Accuracy(tolerance, norm), budget=1e7, seed=seed, device=device
    )
    while trials := study.ask(10_000):
        for trial in trials:
            study.tell(trial, problem(**trial.params))
    result, count = study.result(), 60 if name == "Currin" else 1001
    X = torch.cartesian_prod(*(torch.linspace(*side, count, dtype=torch.float64) for side in problem.inputs.values()))
    X = X.reshape(len(X), -1)
    prediction = study.predict(X)
    error = np.abs(prediction.mean - problem.truth(X).numpy())
    size = np.sqrt(np.mean(error**2)) if norm == "l2" else error.max()
    return [float(size), result.error, study.spent, float(np.mean(error <= prediction.bound))]


def main():
    args = options(__doc__, 20)
    results = collect(
        "stacking", design, [(*s, seed, args.device) for seed in range(args.repetitions) for s in SETTINGS], args
    )
    rows = []
    for setting in SETTINGS:
        error, bound, cost, covered = np.array(pick(results, *setting)).T
        rows.append(
            [
                *setting,
                int((error <= setting[2]).sum()),
                np.median(error),
                np.median(bound),
                round(np.median(cost)),
                np.median(covered),
            ]
        )
    table(
        [
            "Problem",
            "Norm",
            "Tolerance",
            "Seeds within it",
            "Median error",
            "Median bound",
            "Median cost",
            "Pointwise bound holds",
        ],
        rows,
    )
    verdict("within the tolerance in 95% of the seeds", all(row[3] >= 0.95 * args.repetitions for row in rows))
    verdict("Currin at tolerance 1 costs at most 6,532", rows[1][6] <= 6532)


if __name__ == "__main__":
    main()
