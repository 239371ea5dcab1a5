"""The default against BoTorch's own methods, on BoTorch's three augmented problems: python -m benchmarks.augmented"""

from botorch.test_functions.multi_fidelity import AugmentedBranin, AugmentedHartmann, AugmentedRosenbrock

import mfbo
from benchmarks.common import compared, options
from mfbo.problems import from_botorch

SHARE = mfbo.Fraction("s", costs=lambda s: 0.25 + 0.75 * s)
PROBLEMS = {
    "Branin": from_botorch(AugmentedBranin(), SHARE),
    "Rosenbrock": from_botorch(AugmentedRosenbrock(dim=4), SHARE),
    "Hartmann": from_botorch(AugmentedHartmann(), SHARE),
}
BUDGETS = {"Branin": 10, "Rosenbrock": 10, "Hartmann": 12}
OWN, PEERS = ("default", "one-level"), ("log-ei", "mf-gibbon", "mf-kg")
SLOW_REPETITIONS = 3  # Of the knowledge gradient, whose step takes a hundred times as long as the default's.


def main():
    args = options(__doc__, 10, OWN + PEERS)
    curves = {name: {} for name in PROBLEMS}
    for method in args.only:
        repetitions = SLOW_REPETITIONS if method == "mf-kg" else args.repetitions
        shared = {"goal": mfbo.Minimize(), "budget": BUDGETS, "repetitions": repetitions, "at": None}
        found = compared(f"augmented_{method}", PROBLEMS, [method], args, peer=method in PEERS, **shared)
        curves = {name: own | found.curves[name] for name, own in curves.items()}
    print(mfbo.Comparison(curves, found.measures))


if __name__ == "__main__":
    main()
