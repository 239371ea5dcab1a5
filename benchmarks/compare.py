"""Two configurations on the same problems: the paired ratio of their errors, their coverage and the worst cases.

python -m benchmarks.compare default release --range report
python -m benchmarks.compare without-pace default --kinds optimum
"""

import argparse
import functools

import numpy as np

from benchmarks import configurations
from benchmarks.common import collect, table
from benchmarks.generated import KINDS, RANGES

NAMED_KINDS = ("named optimum", "named emulation")
WORST = 3
SHOWN = {"held": ".0%", "runs": ".0f"}


def results(name, kind, seeds, args):
    """Each of the scores of `configurations.scored`, for each problem. It is NaN where a problem lacks it."""
    function = functools.partial(configurations.scored, name)
    found = collect(f"generated_{name}", function, [(kind, seed) for seed in seeds], args, peer=name == "release")
    names = dict.fromkeys(name for each in found.values() for name in each)
    return {name: np.array([each.get(name, np.nan) for each in found.values()]) for name in names}


def paired(first, second):
    """The geometric mean of the ratios of two lists of errors, and the standard error of its logarithm."""
    logarithms = np.log(first / second)
    return float(np.exp(logarithms.mean())), float(logarithms.std(ddof=1) / len(logarithms) ** 0.5)


def main(args):
    summary, worst = [], []
    for kind in args.kinds:
        start = 0 if kind in NAMED_KINDS else RANGES[args.range]
        seeds = range(start, start + args.problems)
        first, second = (results(name, kind, seeds, args) for name in args.configurations)
        args.fresh = False
        errors = first["error"], second["error"]
        ratio, doubt = paired(*errors)
        both = [f"{first[name].mean():{form}} / {second[name].mean():{form}}" for name, form in SHOWN.items()]
        summary.append([kind, f"{ratio:.2f} ± {ratio * doubt:.2f}", f"{np.less(*errors).sum()} of {len(seeds)}", *both])
        for row in np.argsort(errors[1] / errors[0])[:WORST]:
            worst.append([configurations.described(kind, seeds[row]), errors[0][row], errors[1][row]])
    print(" over ".join(args.configurations), end="\n\n")
    table(["question", "ratio of errors", "better on", "coverage", "runs"], summary)
    table(["worst for the first", *args.configurations], worst)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("configurations", nargs=2, type=configurations.check, help=configurations.check.__doc__)
    parser.add_argument("--range", choices=RANGES, default="design", help="of seeds; never design on the other")
    parser.add_argument("--kinds", nargs="+", choices=KINDS + NAMED_KINDS, default=KINDS)
    parser.add_argument("--problems", type=int, default=50, help="of each kind")
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--fresh", action="store_true", help="discard saved runs; the release's are kept")
    parser.set_defaults(device="cpu")
    main(parser.parse_args())
