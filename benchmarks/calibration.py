"""Error bars and accuracy on fixed designs, against Emukit and SMT: python -m benchmarks.calibration

MFBO_PEERS names a Python that has both, which is needed only where their results are not cached. MFBO_DATA names a
folder with the real data sets of docs/benchmarks.md.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import gmean

import mfbo
from benchmarks import suite
from benchmarks.common import HERE, collect, options, pick, seconds, table, verdict
from mfbo.designs import nested_lhs
from mfbo.models import KrigingGP
from mfbo.numerics.random import sobol

MF2 = (
    "forrester", "bohachevsky", "booth", "branin", "currin", "himmelblau", "six_hump_camelback", "park91a", "park91b",
    "hartmann6", "borehole",
)  # fmt: skip
SIZES = {"currin": (30, 8), "park91a": (40, 10), "borehole": (80, 16), "hartmann6": (150, 40)}
"""The cheap and the dear runs. Any other function has 20 d and 5 d + 2."""

SPLITS = {"cofs": (100, 10), "concrete": (100, 15)}
FIXED = ("plate", "cosmo bin10", "cosmo bin45")
GROUPS = {"mf2": MF2, "real": [*FIXED, *SPLITS] if "MFBO_DATA" in os.environ else []}
PEERS = ("Emukit", "NARGP", "SMT")


class Data(NamedTuple):
    """Each level's inputs in the unit cube and its values, and the test points and their values."""

    fidelity: mfbo.Levels | mfbo.Discretization
    designs: list[np.ndarray]
    values: list[np.ndarray]
    test: np.ndarray
    truth: np.ndarray


def read(name, **options):
    return np.loadtxt(Path(os.environ["MFBO_DATA"]) / f"{name}.csv", delimiter=",", skiprows=1, **options)


def simulated(name, seed):
    problem = suite.FromMf2(name)
    (low, high), d = problem.bounds, len(problem.inputs)
    designs, test = nested_lhs(SIZES.get(name, (20 * d, 5 * d + 2)), d, seed), sobol(500, d, 1000 + seed)
    values = [
        problem.evaluate(torch.nn.functional.pad(low + U * (high - low), (0, 1), value=level)).numpy()
        for level, U in zip(problem.fidelity.values, designs, strict=True)
    ]
    truth = problem.truth(low + test * (high - low)).numpy()
    return Data(problem.fidelity, [U.numpy() for U in designs], values, test.numpy(), truth)


def split(name, seed):
    """Random rows of a table that has both levels everywhere. The rest are for testing."""
    rows = read(name, usecols=range(1, 17) if name == "cofs" else None)
    rows = rows[np.unique(rows[:, :-2], axis=0, return_index=True)[1]]
    rows, (cheap, dear) = np.random.default_rng(seed).permutation(rows), SPLITS[name]
    U = (rows[:, :-2] - rows[:, :-2].min(axis=0)) / np.ptp(rows[:, :-2], axis=0)
    fidelity = mfbo.Levels("level", [1, 2], [0.065 if name == "cofs" else 0.1, 1])
    return Data(fidelity, [U[:cheap], U[:dear]], [rows[:cheap, -2], rows[:dear, -1]], U[cheap:], rows[cheap:, -1])


def published(name):
    train, test = (read(f"{name.split()[0]}_{part}") for part in ("train", "test"))
    d, output = {"plate": (3, 4), "cosmo bin10": (5, 6), "cosmo bin45": (5, 7)}[name]
    levels = sorted(set(train[:, d]), reverse=name == "plate")
    fidelity = (
        mfbo.Discretization("level", levels, target=test[0, d]) if name == "plate" else mfbo.Levels("level", levels)
    )
    low, side = train[:, :d].min(axis=0), np.ptp(train[:, :d], axis=0)
    rows = [train[train[:, d] == level] for level in levels]
    designs, values = [(r[:, :d] - low) / side for r in rows], [r[:, output] for r in rows]
    return Data(fidelity, designs, values, (test[:, :d] - low) / side, test[:, output])


def data(name, seed):
    return published(name) if name in FIXED else split(name, seed) if name in SPLITS else simulated(name, seed)


def scores(mean, lower, upper, truth):
    """RMSE, the coverage of the 95% intervals, and their interval score (Gneiting and Raftery 2007)."""
    outside = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    rmse = np.sqrt(np.mean((mean - truth) ** 2))
    return [float(rmse), float(np.mean(outside == 0)), float(np.mean(upper - lower + 40 * outside))]


def study_of(found, seed=0, **options):
    inputs = {f"x{i}": (0, 1) for i in range(found.test.shape[1])}
    study = mfbo.Study(inputs, found.fidelity, goal=mfbo.Emulate(), budget=1e3, seed=seed, **options)
    for level, X, y in zip(found.fidelity.values, found.designs, found.values, strict=True):
        for x, value in zip(X, y, strict=True):
            study.add({**dict(zip(inputs, x, strict=True)), "level": level}, value)
    return study


def ours(name, seed, device):
    """The scores, and whether the result came with a warning."""
    found = data(name, seed)
    study = study_of(found, seed, device=device)
    prediction = study.predict(found.test)
    return [*scores(prediction.mean, prediction.lower, prediction.upper, found.truth), bool(study.result().warnings)]


def run_peer(peer, name, seeds):
    """For each design, its scores and the seconds that its fit took, or `None` if it failed."""
    sets, jobs = [data(name, seed) for seed in seeds], []
    for found in sets:
        jobs.append({"peer": peer, **{k: getattr(found, k) for k in ("designs", "values", "test")}})
    python = os.environ.get("MFBO_PEERS", sys.executable)
    environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(torch.get_num_threads()))
    command, text = [python, str(HERE / "peer_models.py")], json.dumps(jobs, default=np.ndarray.tolist)
    output = subprocess.run(command, input=text, capture_output=True, text=True, check=True, env=environment).stdout

    def scored(result, found):
        mean, half = np.array(result["mean"]), 1.96 * np.array(result["std"])
        return scores(mean, mean - half, mean + half, found.truth), result["seconds"]

    return [r and scored(r, found) for r, found in zip(json.loads(output.splitlines()[-1]), sets, strict=True)]


def peer_scores(peer, name, count):
    return [result[0] for result in run_peer(peer, name, range(count)) if result]


def designs(name, args):
    return 1 if name in FIXED else args.repetitions


def peers_results(args):
    cases = [(peer, name, designs(name, args)) for peer in PEERS for names in GROUPS.values() for name in names]
    return collect("calibration", peer_scores, cases, args, peer=True)


def intervals(args):
    groups, theirs = (
        {group: names for group, names in GROUPS.items() if names and group in args.only},
        peers_results(args),
    )
    cases = [(n, seed, args.device) for names in groups.values() for n in names for seed in range(designs(n, args))]
    results = collect("calibration", ours, cases, args)
    for group, names in groups.items():
        own = np.array([np.mean(pick(results, name), axis=0) for name in names])
        means = {"default": own[:, :3]}
        for peer in PEERS:
            means[peer] = np.array([np.mean(pick(theirs, peer, n)[0] or [[np.nan] * 3], axis=0) for n in names])
        rows = [
            [name, *(f"{m[i, 0]:.2g}, {m[i, 1]:.0%}, {m[i, 2]:.2g}" for m in means.values()), f"{own[i, 3]:.0%}"]
            for i, name in enumerate(names)
        ]
        overall = {who: gmean(m[:, ::2] / own[:, ::2], nan_policy="omit") for who, m in means.items()}
        rows.append(["Over the default's, geometric mean", *(f"{a:.2f}, -, {b:.2f}" for a, b in overall.values()), ""])
        table([f"{group}: RMSE, coverage, interval score", *means, "Warned"], rows)
        table(["Median coverage", *means], [[group, *(f"{np.nanmedian(m[:, 1]):.0%}" for m in means.values())]])
        verdict(f"{group}: 85% coverage on each (the least is {own[:, 1].min():.0%})", own[:, 1].min() >= 0.85)
        verdict(f"{group}: a better interval score than each peer", all(overall[peer][1] > 1 for peer in PEERS))


def fish(args):
    rows = torch.tensor(read("fish_replicates"), device=args.device)
    sites = rows[:, :1].unique(dim=0)
    groups = [rows[rows[:, 0] == site, 1] for site in sites]

    def fitted(X, Y):
        return mfbo.fit(KrigingGP(X, Y, noise="input"))

    model = fitted(rows[:, :1], rows[:, 1:])
    learned = (model.posterior(sites, observation_noise=True).variance - model.posterior(sites).variance).sqrt()[:, 0]
    worst = float((learned / torch.stack([group.std() for group in groups]) - 1).abs().max())
    firsts = torch.stack([group[:1] for group in groups])
    # In turns, so that a change in the machine's speed reaches both.
    both = (lambda: fitted(rows[:, :1], rows[:, 1:]), lambda: fitted(sites, firsts))
    many, few = np.median([[seconds(f, 1) for f in both] for _ in range(5)], axis=0)
    verdict(f"fish: the noise sd is within 20% at every site ({worst:.1%})", worst <= 0.2)
    verdict(f"fish: 10,000 rows take about as long as 20 ({many / few:.2f} times)", many <= 1.5 * few)


if __name__ == "__main__":
    args = options(__doc__, 5, (*GROUPS, "fish"))
    intervals(args)
    if "fish" in args.only and "MFBO_DATA" in os.environ:
        fish(args)
