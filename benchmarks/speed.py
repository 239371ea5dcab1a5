"""Speed against peers in the same run: python -m benchmarks.speed

Run it on an idle machine. The part "fit" needs MFBO_PEERS, as benchmarks.calibration does.
"""

import math
import re
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from botorch.acquisition import PosteriorMean, qMultiFidelityKnowledgeGradient
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.utils.probability.bvn import bvnu
from scipy.stats import gmean, ks_2samp
from torch._inductor.utils import fresh_cache

import mfbo
from benchmarks import calibration, exceedance
from benchmarks import optimisation_peers as peers
from benchmarks.common import options, seconds, table, verdict
from mfbo import acquisition
from mfbo.designs import nested_lhs
from mfbo.models import AutoregressiveGP, KrigingGP, MultiLevelGP
from mfbo.numerics.random import sobol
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


def study_of(problem, X, Y, sizes, goal, device):
    study = mfbo.Study(problem.inputs, problem.fidelity, goal=goal, budget=1e4, initial=sizes, seed=0, device=device)
    for row, y in zip(X.tolist(), Y.tolist(), strict=True):
        study.add(dict(zip([*problem.inputs, "level"], row, strict=True)), y[0])
    return study


def step_seconds(study, problem, steps=7):
    """The median time of an `ask` that refits the model, after a first."""
    times = []
    for _ in range(steps + 1):
        start = time.perf_counter()
        trials = study.ask()
        times.append(time.perf_counter() - start)
        study.tell(trials[0], problem(**trials[0].params))
    return float(np.median(times[1:]))


def megabytes(function, device):
    """How far a call raises the peak memory. On a CPU this needs Linux."""
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        function()
        return (torch.cuda.max_memory_allocated() - before) / 2**20

    def peak():
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024

    Path("/proc/self/clear_refs").write_text("5")
    before = peak()
    function()
    return peak() - before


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
        f"at most 5 times the matrix product ({ours / product:.1f}), relative error under 1e-6 ({error:.0e})",
        ours <= 5 * product and error < 1e-6,
    )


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


def suggestion(device):
    problem, levels = Hartmann(6, costs=(0.1, 0.55, 1.0)), (0.0, 0.5, 1.0)
    (X, Y), ours = runs(problem, [30, 12, 8], device), {}
    for method in (None, "eqi", "entropy", "knowledge-gradient"):
        study = study_of(problem, X, Y, [30, 12, 8], mfbo.Minimize(method), device)
        # The fit is cached by the first call, as the peers' is made beforehand.
        ours[method or "default"] = seconds(lambda study=study: study._planner.propose(*study._ledger.snapshot(), 1))
    U = torch.cat([X[:, :6], (X[:, 6:] - 1) / 2], dim=-1)
    model = SingleTaskMultiFidelityGP(U, -Y, torch.full_like(Y, 1e-6) * Y.var(), data_fidelities=[6])
    peers.fit_gpytorch_mll(peers.ExactMarginalLogLikelihood(model.likelihood, model))

    def knowledge_gradient():
        _, best = optimize_acqf(PosteriorMean(model), peers.cube(U), 1, 10, 1024, fixed_features={6: 1.0})
        acqf = qMultiFidelityKnowledgeGradient(
            model, 128, current_value=best, cost_aware_utility=peers.cost_utility(6), project=peers.to_target(6)
        )
        optimize_acqf_mixed(
            acqf, peers.cube(U), fixed_features_list=[{6: v} for v in levels], options={"maxiter": 200}, **peers.SEARCH
        )

    entropy, knowledge = (
        seconds(lambda: peers.entropy_step(model, U, levels), 1, False),
        seconds(knowledge_gradient, 1, False),
    )
    table(
        ["Suggestion", "Seconds", "qMFKG over it", "qMFMES over it"],
        [[m, t, knowledge / t, entropy / t] for m, t in ours.items()],
    )
    verdict("100 times as fast as qMFKG, and faster than qMFMES", max(ours.values()) <= min(knowledge / 100, entropy))


def step(device):
    problem, harness = Hartmann(6), peers.Harness("Hartmann 6", 0)
    ours = step_seconds(study_of(problem, *runs(problem, [70, 26], device), [70, 26], mfbo.Minimize(), device), problem)
    U = nested_lhs([100], 6, 0)[0].to(device)
    theirs = seconds(lambda: peers.log_ei_step(harness.fitted(SingleTaskGP, U), U), 5)
    verdict(f"a step takes no longer than one of log-EI ({ours:.2f} s against {theirs:.2f} s)", ours <= theirs)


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
    for name in calibration.SMOOTH:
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
    problem, errors, start = Forrester(), [], time.perf_counter()
    together = exceedance.forrester_lockstep(None, 60, device).at([9.5, 13.5])
    middle = time.perf_counter()
    for seed in range(60):
        goal, curve = mfbo.Exceedance(10), {}
        study = mfbo.Study(
            problem.inputs,
            problem.fidelity,
            goal=goal,
            budget=13.5,
            initial=[6, 3],
            seed=seed,
            device=device,
            inference="map",
        )
        while trials := study.ask(1 if curve else 9):
            for trial in trials:
                study.tell(trial, problem(**trial.params))
            curve[study.spent] = float(exceedance.forrester_model_error(study.model))
        errors.append([curve[max(spent for spent in curve if spent <= cost)] for cost in (9.5, 13.5)])
    ratio, tests = (time.perf_counter() - middle) / (middle - start), ks_2samp(together, errors).pvalue
    table(
        ["Median error at", 9.5, 13.5],
        [
            ["lockstep", *np.median(together, axis=0)],
            ["in turn", *np.median(errors, axis=0)],
            ["Kolmogorov-Smirnov p", *tests],
        ],
    )
    verdict(
        f"lockstep is at least 8 times as fast ({ratio:.1f}; it took {middle - start:.0f} s), with like errors",
        ratio >= 8 and min(tests) > 0.01,
    )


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
    for f in (scale, scoring, variance, suggestion, step, es_loo, fit, lockstep, compiled)
}

if __name__ == "__main__":
    args = options(__doc__, parts=tuple(PARTS))
    warnings.simplefilter("ignore")
    for part in args.only:
        PARTS[part](args.device)
