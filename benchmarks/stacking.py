"""Whether stacking designs meet their tolerance: python -m benchmarks.stacking"""

import numpy as np
import torch

import mfbo
from benchmarks.common import compared, options, table, verdict
from mfbo.problems import MultiLevelCurrin, Poisson

SETTINGS = {
    "Currin": (MultiLevelCurrin(), 60, [("l2", tolerance) for tolerance in (2, 1, 0.5)]),
    "Poisson": (Poisson(), 1001, [(norm, tolerance) for norm in ("l2", "sup") for tolerance in (0.02, 0.005, 0.001)]),
}
"""Each problem, its test points along each input, and the norms and tolerances."""

ALL_AT_ONCE = 10_000


def errors(model, problem, answer, predict):
    count = next(count for known, count, _ in SETTINGS.values() if type(known) is type(problem))
    X = torch.cartesian_prod(*(torch.linspace(*side, count, dtype=torch.float64) for side in problem.inputs.values()))
    X = X.reshape(len(X), -1)
    found = predict(X)
    misses = np.abs([each.mean for each in found] - problem.truth(X).numpy())
    return {
        "l2": np.sqrt(np.mean(misses**2, axis=-1)).tolist(),
        "sup": misses.max(axis=-1).tolist(),
        "bound": [each.error for each in answer],
        "holds": np.mean(misses <= [each.bound for each in found], axis=-1).tolist(),
    }


def main():
    args, rows = options(__doc__, 20), []
    for name, (problem, _, settings) in SETTINGS.items():
        methods = {f"{norm} {tolerance}": {"goal": mfbo.Accuracy(tolerance, norm)} for norm, tolerance in settings}
        shared = {"goal": mfbo.Emulate(), "budget": 1e7, "q": ALL_AT_ONCE, "error": errors}
        found = compared("stacking", {name: problem}, methods, args, **shared).curves[name]
        for (norm, tolerance), curves in zip(settings, found.values(), strict=True):
            medians = [np.median(curves.error[measure]) for measure in (norm, "bound", "holds")]
            within = int((curves.error[norm] <= tolerance).sum())
            rows.append([name, norm, tolerance, within, *medians, round(np.median(curves.cost))])
    header = ["Problem", "Norm", "Tolerance", "Seeds within it", "Median error", "Median bound"]
    table([*header, "Pointwise bound holds", "Median cost"], rows)
    verdict("within the tolerance in 95% of the seeds", all(row[3] >= 0.95 * args.repetitions for row in rows))
    verdict("Currin at tolerance 1 costs at most 6,532", rows[1][-1] <= 6532)


if __name__ == "__main__":
    main()
