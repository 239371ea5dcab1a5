"""Speed against peers in the same run: python -m benchmarks.speed

Run it on an idle machine. The part "fit" needs MFBO_PEERS, as benchmarks.calibration does.
"""

import math
import warnings
from functools import partial

import numpy as np
import torch
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from botorch.models import SingleTaskGP
from botorch.utils.probability.bvn import bvnu
from scipy.stats import gmean
from torch._inductor.utils import fresh_cache

import mfbo
from benchmarks import calibration, optuna_peer
from benchmarks.common import megabytes, options, seconds, table, verdict
from mfbo import acquisition
from mfbo.designs import nested_lhs
from mfbo.fitting.log_posterior import LogPosterior
from mfbo.models import AutoregressiveGP, KrigingGP, MultiLevelGP
from mfbo.numerics.arrays import as_array
from mfbo.numerics.random import sobol
from mfbo.numerics.screening import screened
from mfbo.optim import choose_runs
from mfbo.problems import Forrester, Hartmann, Waves


def kriging(n, d, device):
    X = sobol(n, d, 0).to(device)
    Y = (Hartmann().truth(X) if d == 6 else (9 * X).sin().sum(dim=-1)).unsqueeze(-1)
    model = KrigingGP(X, Y, torch.full_like(Y, 0.0 if d == 6 else 1e-4))
    return mfbo.fit(model, starts=1) if d == 6 else model, X, Y


def runs(problem, sizes, device):
    designs = nested_lhs(sizes, len(problem.inputs), 0)
    X = torch.cat([torch.nn.functional.pad(U, (0, 1), value=i + 1.0) for i, U in enumerate(designs)]).to(device)
    return X, problem.evaluate(X).unsqueeze(-1)


def plain_exceedance(model, threshold, points, candidates):
    posterior, n = model.posterior(torch.cat([candidates, points])), len(candidates)
    variance, covariance = posterior.variance[:, 0], posterior.distribution.covariance_matrix[:n, n:]
    a = (posterior.mean[n:, 0] - threshold) / variance[n:].sqrt()
    r = covariance.square() / variance[:n, None] / variance[n:]
    return (bvnu(r, -a.expand_as(r), -a.expand_as(r)) - torch.special.ndtr(a).square()).mean(dim=-1)


@torch.no_grad()
def scoring(device):
    (model, X, Y), points, candidates = (
        kriging(300, 6, device),
        sobol(1024, 6, 1).to(device),
        sobol(1024, 6, 2).to(device),
    )
    threshold, batch = Y.median().item(), candidates.unsqueeze(-2)
    gain = acquisition.ExceedanceSUR(model, threshold, points, log=False)
    left, right = torch.rand(2, 1024, 300).to(X)
    # In turns, so that a change in the machine's speed reaches both.
    ours, product = np.median(
        [[seconds(f, 3) for f in (lambda: gain(batch), lambda: left @ right.T)] for _ in range(9)], axis=0
    )
    plain = seconds(lambda: plain_exceedance(model, threshold, points, candidates), 1)
    error = float((gain(batch) / plain_exceedance(model, threshold, points, candidates) - 1).abs().max())
    setup = seconds(lambda: acquisition.ExceedanceSUR(model, threshold, points))
    print(f"ExceedanceSUR: {ours * 1e3:.0f} ms, {setup * 1e3:.0f} ms to build, {gain.kept_share:.0%} of points kept")
    verdict(f"at least 30 times as fast as posterior and bvnu ({plain / ours:.0f})", plain / ours >= 30)
    verdict(
        f"at most 2.5 times the matrix product ({ours / product:.1f}), relative error under 1e-6 ({error:.0e})",
        ours <= 2.5 * product and error < 1e-6,
    )


@torch.no_grad()
def choosing(device):
    """The best of the same candidates, screened in float32, on one thread and on two."""
    model, X, Y = kriging(300, 6, device)
    gain = acquisition.ExceedanceSUR(model, Y.median().item(), sobol(1024, 6, 1).to(device))
    batch, (left, right) = sobol(1024, 6, 2).to(device).unsqueeze(-2), torch.rand(2, 1024, 300).to(X)
    calls = {
        "screened": lambda: screened(gain, batch),
        "float64": lambda: gain(batch),
        "product": lambda: left @ right.T,
    }
    before, rows = torch.get_num_threads(), []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        times = np.median([[seconds(call, 3) for call in calls.values()] for _ in range(9)], axis=0)
        rows.append([threads, *(1e3 * times).tolist(), float(times[0] / times[-1])])
    torch.set_num_threads(before)
    table(["Threads", *(f"{name}, ms" for name in calls), "Screened, in products"], rows)
    verdict("the same candidate is chosen", screened(gain, batch).argmax() == gain(batch).argmax())


@torch.no_grad()
def variance(device):
    (model, X, Y), points, batch = (
        kriging(300, 6, device),
        sobol(1024, 6, 1).to(device),
        sobol(1024, 6, 2).to(device)[:, None],
    )
    ours = acquisition.VarianceSUR(model, points)
    theirs = qNegIntegratedPosteriorVariance(SingleTaskGP(X, Y, torch.full_like(Y, 1e-6)).eval(), points)
    ratio = seconds(lambda: [theirs(part) for part in batch.split(16)], 1, warm_up=False) / seconds(lambda: ours(batch))
    verdict(f"VarianceSUR at least 100 times as fast as qNegIntegratedPosteriorVariance ({ratio:.0f})", ratio >= 100)


@torch.no_grad()
def scale(device):
    base, rows = {"n": 300, "candidates": 1024, "points": 1024, "d": 2}, []
    for change in ({"candidates": 100_000}, {}, {"n": 3000}, {"candidates": 10_240}, {"points": 10_240}, {"d": 20}):
        n, count, points, d = (base | change).values()
        model, _, Y = kriging(n, d, device)
        batch, targets, found = sobol(count, d, 2).to(device).unsqueeze(-2), sobol(points, d, 1).to(device), {}

        def build(model=model, Y=Y, targets=targets, found=found):
            model.set_runs(model.runs._replace())  # New runs, so the factor is made again.
            found["gain"] = acquisition.ExceedanceSUR(model, Y.median().item(), targets, prune=0)

        def score(batch=batch, found=found):
            found["time"] = seconds(lambda: found["gain"](batch), 1 if len(batch) > 2000 else 3, warm_up=False)

        memory = [round(megabytes(f, device)) for f in (build, score)]
        rows.append([n, count, points, d, seconds(build, 1, warm_up=False), found["time"], *memory])
    table(["Runs", "Candidates", "Points", "d", "Build, s", "Score, s", "Build, MB", "Score, MB"], [*rows[1:], rows[0]])
    verdict(f"100,000 candidates add under 500 MB ({rows[0][-1]})", rows[0][-1] < 500)


def step(device):
    """The mean step of whole studies, refits included. They take turns, so that a change in speed reaches all."""
    rows = []
    for problem, budget in ((Hartmann(3), 18), (Hartmann(6), 30)):
        times = []
        for seed in range(4):
            shared = {"goal": mfbo.Minimize(), "budget": budget, "repetitions": 1, "seed": seed, "device": device}
            found = mfbo.compare(
                {"": problem},
                ["default", "log-ei"],
                at=np.linspace(0, budget, 301),
                error=runs_so_far,
                progress=False,
                **shared,
            )
            own = [each.seconds[0] / (len(each.X[0]) - np.nanmin(each.error)) for each in found.curves[""].values()]
            times.append([*own, optuna_peer.optimised(problem, budget, seed)[1]])
        rows.append([f"Hartmann {len(problem.inputs)}", *np.mean(times[1:], axis=0)])  # The first seed warms up.
    table(["Seconds a step", "mfbo, two levels", "BoTorch's log-EI", "Optuna"], rows)
    verdict("no slower than Optuna's with one level", all(row[1] <= row[3] for row in rows))


def runs_so_far(model, runs):
    return [runs.X.shape[-2]]


def likelihood(device):
    """The log posterior with its gradient, over a bare Cholesky factor and inverse of its matrices."""
    rows = []
    for batch, n in (((), 60), ((32,), 60), ((), 300)):
        X = torch.rand(*batch, n, 6, dtype=torch.float64, device=device)
        Y = Hartmann().truth(X).unsqueeze(-1)
        target = LogPosterior(KrigingGP(X, Y, 0 * Y), "map")
        theta, matrix = as_array(target.hyperparameters.read()[None]), X @ X.mT + torch.eye(n).to(X)
        calls = (
            partial(target.with_gradient, theta),
            lambda matrix=matrix: torch.linalg.cholesky(matrix).cholesky_inverse(),
        )
        ours, bare = np.median([[seconds(call, 9) for call in calls] for _ in range(9)], axis=0)
        rows.append([math.prod(batch), n, 1e3 * ours, ours / bare])
    table(["Models", "Runs", "Milliseconds", "Over a bare factor and inverse"], rows)


def es_loo(device):
    X, Y = runs(Waves(), [150, 50], device)
    model = mfbo.fit(MultiLevelGP(X, Y, levels=[1, 2]), starts=1)

    def choose():
        criterion = acquisition.MultiLevelPseudoExpectedImprovement(model, Waves().bounds.to(X), [1, 8])
        choose_runs(criterion, model.bounds, levels=[1, 2], seed=0)

    taken = seconds(choose)
    verdict(f"choosing an ES-LOO run with 200 points takes under a second ({taken:.2f} s)", taken < 1)


def fit(device):
    rows = []
    for name in calibration.SIZES:
        _, designs, values, test, truth = calibration.data(name, 0)
        X = torch.cat([torch.nn.functional.pad(torch.tensor(U), (0, 1), value=i) for i, U in enumerate(designs)]).to(
            device
        )
        Y, models = torch.tensor(np.concatenate(values)).to(X).unsqueeze(-1), []
        ours = seconds(
            lambda X=X, Y=Y, models=models: models.append(mfbo.fit(AutoregressiveGP(X, Y, 0 * Y, levels=[0, 1]))), 1
        )
        mean = (
            models[-1]
            .posterior(torch.nn.functional.pad(torch.tensor(test), (0, 1), value=1).to(X))
            .mean[:, 0]
            .cpu()
            .numpy()
        )
        theirs = [calibration.run_peer(peer, name, [0])[0] for peer in ("Emukit", "SMT")]
        rows.append(
            [
                name,
                ours,
                *(t / ours for _, t in theirs),
                *(math.sqrt(np.mean((mean - truth) ** 2)) / s[0] for s, _ in theirs),
            ]
        )
    overall = gmean([row[1:] for row in rows])
    table(
        ["MAP fit", "Seconds", "Emukit over it", "SMT over it", "RMSE over Emukit's", "over SMT's"],
        [*rows, ["geometric mean", *overall]],
    )
    verdict("at least 5 times as fast as both", min(overall[1:3]) >= 5)


def lockstep(device):
    """What a repetition among 32 costs, as a share of one that is alone, and the gain from twice the threads."""
    examples = {
        "A probability, 1 input": (Forrester(), mfbo.Exceedance(10), 10),
        "An optimum, 3 inputs": (Hartmann(3, costs=(0.25, 1)), mfbo.Minimize(), 14),
        "An emulator, 2 inputs": (Waves(), mfbo.Emulate(), 130),
    }
    rows, threads = [], torch.get_num_threads()
    for name, (problem, goal, budget) in examples.items():

        def taken(ids, problem=problem, goal=goal, budget=budget):
            shared = {"goal": goal, "budget": budget, "seed": 0, "device": device, "at": [0], "progress": False}
            arguments = problem.evaluate, problem.inputs, problem.fidelity
            return seconds(
                lambda: mfbo.run_lockstep(*arguments, repetitions=ids, error=runs_so_far, **shared), 1, False
            )

        taken([32])
        alone, together = np.mean([taken([id_]) for id_ in range(4)]), taken(32)
        torch.set_num_threads(2 * threads)
        rows.append([name, alone, together / 32 / alone, together / taken(32)])
        torch.set_num_threads(threads)
    table(["Lockstep", "Seconds alone", "Among 32, over that", "Gain from twice the threads"], rows)


@torch.no_grad()
def compiled(device):
    """Whether torch.compile would pay: its time to compile, and what it then saves."""
    model, _, Y = kriging(300, 6, device)
    gain = acquisition.ExceedanceSUR(model, Y.median().item(), sobol(1024, 6, 1).to(device))
    quick, batch = torch.compile(gain._log_value, dynamic=False), sobol(256, 6, 2).to(device).unsqueeze(-2)
    with fresh_cache():
        first = seconds(lambda: quick(batch), 1, warm_up=False)
        both = (lambda: gain._log_value(batch), lambda: quick(batch))
        plain, fused = np.median([[seconds(f, 3) for f in both] for _ in range(9)], axis=0)
    repaid = f"{first / (plain - fused) * len(batch):.2g} candidates" if fused < plain else "nothing"
    print(f"torch.compile: {first:.0f} s to compile, then {plain / fused:.2f} times as fast; repaid by {repaid}")


PARTS = {
    f.__name__.replace("_", "-"): f
    for f in (scale, scoring, choosing, variance, step, likelihood, es_loo, fit, lockstep, compiled)
}

if __name__ == "__main__":
    args = options(__doc__, parts=tuple(PARTS))
    warnings.simplefilter("ignore")
    for part in args.only:
        PARTS[part](args.device)
