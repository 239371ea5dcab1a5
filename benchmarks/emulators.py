"""A study's model on generated data sets, beside the last release's: python -m benchmarks.emulators"""

import json
import time
import warnings

import numpy as np

import mfbo
from benchmarks.common import HERE, collect, options, table
from benchmarks.compare import RANGES, paired
from benchmarks.data_sets import LAYOUTS, data_set

FLOOR = 1e-4  # Of the response's deviation. Smaller errors count as equal.


def scores(data):
    """The RMSE and the interval score are in deviations of the response, and the widest interval in its range."""
    warnings.simplefilter("ignore")
    start, names = time.process_time(), [f"x{i}" for i in range(data.X.shape[-1])]
    fidelity = None if data.levels is None else mfbo.Levels("level", [0, 1], [0.2, 1])
    if fidelity and data.levels.max() < 1:
        fidelity = mfbo.Discretization("level", np.unique(data.levels)[::-1].tolist(), [1, 2, 4, 8], target=0)
    inputs = dict(zip(names, map(tuple, data.bounds.T.tolist()), strict=True))
    study = mfbo.Study(inputs, fidelity, goal=mfbo.Emulate(), budget=1, seed=0, device="cpu")
    for row, (x, y) in enumerate(zip(data.X.tolist(), data.y.tolist(), strict=True)):
        study.add(dict(zip(names, x, strict=True)) | ({"level": data.levels[row].item()} if fidelity else {}), y)
    found, y = study.predict(data.test_X), data.test_y
    width, miss = found.upper - found.lower, np.maximum(found.lower - y, y - found.upper).clip(min=0)
    return {
        "error": max(float(np.sqrt(np.mean((found.mean - y) ** 2)) / y.std()), FLOOR),
        "score": max(float(np.mean(width + 40 * miss) / y.std()), FLOOR),
        "held": float(np.mean(miss == 0)),
        "widest": float(width.max() / np.ptp(y)),
        "is right": list(study.model.wild_runs) == ([] if data.diverged is None else [data.diverged]),
        "seconds": time.process_time() - start,
    }


def scores_of(layout, seed):
    return scores(data_set(layout, seed))


def summary(results):
    held, widest, is_right = (np.array([each[name] for each in results]) for name in ("held", "widest", "is right"))
    return [f"{held.mean():.1%}", f"{(held < 0.7).mean():.1%}", float(widest.max()), f"{is_right.mean():.0%}"]


def main():
    args = options(__doc__, repetitions=200, parts=LAYOUTS, first_seed=RANGES["report"])
    lines = (HERE / "peers" / "emulators_release.jsonl").read_text().splitlines()
    released, rows = {tuple(row["case"]): row["result"] for row in map(json.loads, lines)}, []
    for layout in args.only:
        cases = [(layout, args.first_seed + i) for i in range(args.repetitions)]
        own, ratios = list(collect("emulators", scores_of, cases, args).values()), ["", ""]
        if all(case in released for case in cases):
            before = [released[case] for case in cases]
            rows.append([layout, "the release", "1", "1", *summary(before)])
            pairs = ([np.array([each[name] for each in side]) for side in (own, before)] for name in ("error", "score"))
            ratios = [f"{ratio:.2f} ± {ratio * doubt:.2f}" for ratio, doubt in (paired(*pair) for pair in pairs)]
        rows.append([layout, "mfbo", *ratios, *summary(own)])
    header = ["Runs", "Model", "RMSE", "Interval score", "Coverage", "Under 70%", "Widest", "Outliers right"]
    table(header, rows)


if __name__ == "__main__":
    main()
