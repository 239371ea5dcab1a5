"""Two configurations on the same generated problems: the ratio of their errors, their coverage and the worst cases.

python -m benchmarks.compare default release --range report
python -m benchmarks.compare without-pace default --kinds optimum
"""

import argparse
import json
import time
import warnings
from functools import partial

import numpy as np

import mfbo
from benchmarks import configurations, scores
from benchmarks.common import HERE, saved, table
from mfbo.problems.generated import KINDS, Generated

RANGES = {"design": 0, "report": 10_000}
"""The first seed of each. Those of "report" are never for designing."""

WORST = 3
SHOWN = {"held": ".0%", "runs": ".0f"}


def results(name, problems, args):
    """Each of the scores, for each problem."""
    if name == "release":
        return released(problems)
    found = mfbo.compare(
        problems,
        {name: partial(configurations.keywords, name)},
        goal=lambda problem: problem.goal,
        budget=lambda problem: problem.budget,
        seed=lambda problem: problem.seed,
        at=lambda problem: [problem.budget],
        repetitions=1,
        error=scores.of_generated,
        path=saved(f"generated_{name}_{args.range}_{next(iter(problems.values())).kind}", args),
        device="cpu",
        workers=args.workers,
    )
    each = [own[name] for own in found.curves.values()]
    measures = {measure: np.array([curves.error[measure][0, -1] for curves in each]) for measure in ("error", "held")}
    return measures | {"runs": np.array([len(curves.X[0]) for curves in each])}


def released(problems):
    """The scores of the last release's studies, which were made with the same seeds."""
    rows = map(json.loads, (HERE / "peers" / "generated_release.jsonl").read_text().splitlines())
    known = {tuple(row["case"]): row["result"] for row in rows}
    if any((problem.kind, problem.seed) not in known for problem in problems.values()):
        raise SystemExit("The release's results are only for the first 50 problems of --range report.")
    return {
        name: np.array([known[each.kind, each.seed][name] for each in problems.values()]) for name in ("error", *SHOWN)
    }


def paired(first, second):
    """The geometric mean of the ratios of two lists of errors, and the standard error of its logarithm."""
    logarithms = np.log(first / second)
    return float(np.exp(logarithms.mean())), float(logarithms.std(ddof=1) / len(logarithms) ** 0.5)


def main(args):
    summary, worst = [], []
    for kind in args.kinds:
        drawn = [Generated(kind, RANGES[args.range] + i) for i in range(args.problems)]
        start, problems = time.perf_counter(), {str(problem): problem for problem in drawn}
        first, second = (results(name, problems, args) for name in args.configurations)
        errors = first["error"], second["error"]
        ratio, doubt = paired(*errors)
        both = [f"{first[name].mean():{form}} / {second[name].mean():{form}}" for name, form in SHOWN.items()]
        better, taken = f"{np.less(*errors).sum()} of {len(drawn)}", round(time.perf_counter() - start)
        summary.append([kind, f"{ratio:.2f} ± {ratio * doubt:.2f}", better, *both, taken])
        worst += [[drawn[row], errors[0][row], errors[1][row]] for row in np.argsort(errors[1] / errors[0])[:WORST]]
    print(" over ".join(args.configurations), end="\n\n")
    table(["question", "ratio of errors", "better on", "coverage", "runs", "seconds of this call"], summary)
    table(["worst for the first", *args.configurations], worst)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("configurations", nargs=2, type=configurations.check, help=configurations.check.__doc__)
    parser.add_argument("--range", choices=RANGES, default="design", help="of seeds; never design on the other")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--problems", type=int, default=50, help="of each kind")
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--fresh", action="store_true", help="discard saved runs; the release's are kept")
    parser.set_defaults(device="cpu")
    warnings.simplefilter("ignore")
    main(parser.parse_args())
