"""Optima of real solvers under limits, and in many inputs, against other optimisers: python -m benchmarks.solvers"""

import math

import numpy as np

from benchmarks.common import collect, options, pick, table
from benchmarks.solvers.peers import PEERS
from benchmarks.solvers.problems import DESIGNS
from benchmarks.solvers.runs import PROBLEMS, by_mfbo, by_peer


def cases(names, seeds):
    """mfbo's, and the peers'. In many inputs the only peer is log-EI."""
    own = [(name, levels, seed) for seed in seeds for name in names for levels in PROBLEMS[name].levels]
    return own, [(n, peer, seed) for seed in seeds for n in names for peer in PEERS if n in DESIGNS or peer == "log-EI"]


def main(args):
    own, others = cases(args.only, range(args.repetitions))
    own, others = collect("solvers", by_mfbo, own, args), collect("solvers", by_peer, others, args, peer=True)
    rows = []
    for name in args.only:
        peers = [np.median(pick(others, name, peer) or [np.nan]) for peer in PEERS]
        answers = [np.median([each[0] for each in pick(own, name, levels)] or [np.nan]) for levels in ("one", "all")]
        mark, studies = max(np.nanmin(peers), 0), pick(own, name, PROBLEMS[name].levels[-1])
        costs = [min((cost for cost, found in runs if found <= mark), default=math.inf) for _, runs in studies]
        rows.append(
            [name, *(float(100 * each) for each in (*answers, *peers)), np.median(costs) / PROBLEMS[name].budget]
        )
    print("The median regret in per cent, and the share of the budget that mfbo takes to match the best peer\n")
    table(["problem", "mfbo, one level", "mfbo, all levels", *PEERS, "share"], rows)


if __name__ == "__main__":
    main(options(__doc__, repetitions=3, parts=tuple(PROBLEMS)))
