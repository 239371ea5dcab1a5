"""Speed against peers in the same run: python -m benchmarks.speed

Run it on an idle machine. The part "fit" needs MFBO_PEERS, as benchmarks.calibration does.
"""

import math
import time
import warnings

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
from benchmarks import calibration
from benchmarks import optimisation_peers as peers
from benchmarks.common import megabytes, options, seconds, table, verdict
from mfbo import acquisition
from mfbo.designs import nested_lhs
from mfbo.models import AutoregressiveGP, KrigingGP, MultiLevelGP
from mfbo.numerics.random import sobol, sobol_in
from mfbo.numerics.screening import screened
from mfbo.optim import choose_runs
from mfbo.problems import Forrester, Hartmann, TunableCurve, Waves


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


def suggestion(device):
    problem, levels = Hartmann(6, costs=(0.1, 0.55, 1.0)), (0.0, 0.5, 1.0)
    (X, Y), ours = runs(problem, [30, 12, 8], device), {}
    for method in (None, "eqi", "entropy", "knowledge-gradient"):
        study = study_of(problem, X, Y, [30, 12, 8], mfbo.Minimize(method), device)
        # The fit is cached by the first call, as the peers' is made beforehand.
        ours[method or "default"] = seconds(
            lambda study=study: study._strategy.policy.propose(study._ledger.snapshot(), 1)
        )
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
    """In turns, so that a change in the machine's speed reaches both."""
    problem, harness, times = Hartmann(6), peers.Harness("Hartmann 6", 0), []
    study = study_of(problem, *runs(problem, [70, 26], device), [70, 26], mfbo.Minimize(), device)
    U = nested_lhs([100], 6, 0)[0].to(device)
    for _ in range(16):
        ours = seconds(study.ask, 1, warm_up=False)
        study.tell(study.trials[-1], problem(**study.trials[-1].params))
        times.append([ours, seconds(lambda: peers.log_ei_step(harness.fitted(SingleTaskGP, U), U), 1, warm_up=False)])
    (ours, theirs), means = np.median(times[1:], axis=0), np.mean(times[1:], axis=0)
    print(f"In the mean, which counts the steps that refit, the ratio is {means[0] / means[1]:.2f}")
    verdict(f"a step takes at most half of one of log-EI ({ours:.3f} s against {theirs:.3f} s)", ours <= theirs / 2)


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
    """Sixty repetitions of each example, against ten studies in turn. Both end with their model's error."""
    examples = {
        "MR-SUR": (Forrester(), {"goal": mfbo.Exceedance(10), "budget": 13.5, "initial": [6, 3]}),
        "EQI": (TunableCurve(seed=0), {"goal": mfbo.Minimize(initial_steps=5), "budget": 100, "initial": 5}),
        "ES-LOO": (Waves(), {"goal": mfbo.Emulate("es-loo"), "budget": 130, "initial": [8, 4]}),
        "Default optimiser": (Forrester(), {"goal": mfbo.Minimize(), "budget": 10, "initial": [6, 3]}),
    }
    rows, threads = [], torch.get_num_threads()
    for name, (problem, arguments) in examples.items():
        X = sobol_in(problem.bounds, 64, 0).to(device)

        def error(model, problem=problem, X=X):
            at_target = X if model.fidelity_dim is None else torch.nn.functional.pad(X, (0, 1), value=model.target)
            return (model.posterior(at_target).mean[..., 0] - problem.truth(X)).square().mean(dim=-1).sqrt()

        arguments |= {"inputs": problem.inputs, "fidelity": problem.fidelity, "device": device, "inference": "map"}
        times = []
        for count in (2 * threads, threads):
            torch.set_num_threads(count)
            start = time.perf_counter()
            curves = mfbo.run_lockstep(problem.evaluate, **arguments, repetitions=60, error=error, seed=0)
            times.append(time.perf_counter() - start)
        start, errors, together = time.perf_counter(), [], curves.error[:, -1]
        for seed in range(10):
            study = mfbo.Study(**arguments, seed=seed)
            while trials := study.ask():
                study.tell(trials[0], problem(**trials[0].params))
            errors.append(float(error(study.model)))
        ratios = [6 * (time.perf_counter() - start) / times[1], times[1] / times[0]]
        rows.append(
            [name, times[1], *ratios, np.median(together), np.median(errors), ks_2samp(together, errors).pvalue]
        )
    header = ["Seconds", "A loop over it", "Gain from twice the threads", "Median RMSE", "The loop's"]
    table(["Lockstep", *header, "Kolmogorov-Smirnov p"], rows)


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
    for f in (scale, scoring, choosing, variance, suggestion, step, es_loo, fit, lockstep, compiled)
}

if __name__ == "__main__":
    args = options(__doc__, parts=tuple(PARTS))
    warnings.simplefilter("ignore")
    for part in args.only:
        PARTS[part](args.device)
