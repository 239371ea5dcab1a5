"""The default against BoTorch's own methods, on BoTorch's three augmented problems: python -m benchmarks.augmented"""

from botorch.test_functions.multi_fidelity import AugmentedBranin, AugmentedHartmann, AugmentedRosenbrock

import mfbo
from benchmarks.common import options, saved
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
    paths = {method: saved(f"augmented_{method}", args, peer=method in PEERS) for method in args.only}
    for method, path in paths.items():
        mfbo.compare(
            PROBLEMS,
            [method],
            goal=mfbo.Minimize(),
            budget=BUDGETS,
            repetitions=SLOW_REPETITIONS if method == "mf-kg" else args.repetitions,
            path=path,
            seed=0,
            device=args.device,
            workers=args.workers,
        )
    print(mfbo.Comparison.load(*paths.values()))


if __name__ == "__main__":
    main()
