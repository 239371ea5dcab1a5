"""Design under uncertainty: python -m benchmarks.uncertainty"""

import math
import time
import warnings

import numpy as np
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.acquisition.risk_measures import Expectation
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputPerturbation
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Branin, Hartmann, SixHumpCamel
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

import mfbo
from benchmarks.common import collect, median, options, table
from mfbo.numerics.random import sobol, sobol_normals

COARSE = mfbo.Levels("level", [0, 1], [0.1, 1])
LOADS = mfbo.Normal([500, 2000], [100, 400], correlation=[[1, 0.5], [0.5, 1]])


def youn_choi(x1, x2, level=1):
    bias = 0.1 * (1 - level)
    return {
        "f": x1 + x2,
        "g1": x1**2 * x2 / 20 - 1 + bias * np.sin(x1),
        "g2": (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120 - 1 + bias * np.cos(x2),
        "g3": 80 / (x1**2 + 8 * x2 + 5) - 1,
    }


def short_column(b, h, force, moment, strength, level=1):
    """The cheap level has nine tenths of the bending, and a linear term for the force."""
    bending, axial = 4 * moment / (b * h**2 * strength), force / (b * h * strength)
    return {"f": b * h, "g1": 1 - (bending + axial**2 if level else 0.9 * bending + 0.5 * axial)}


def _made_youn_choi(design, z):
    return youn_choi(design["x1"] + 0.3 * z[0], design["x2"] + 0.3 * z[1])


def _made_column(design, z):
    moment = 2000 + 400 * (0.5 * z[0] + 0.75**0.5 * z[1])
    return short_column(**design, force=500 + 100 * z[0], moment=moment, strength=STRENGTH.ppf(stats.norm.cdf(z[2])))


STRENGTH = stats.lognorm(math.log(1.01) ** 0.5, scale=5 / 1.01**0.5)
# A simulator, its outputs as made, inputs and a distribution. Then the limits, their probability, the optimum and runs.
DESIGNS = {
    "Youn and Choi": (
        youn_choi,
        _made_youn_choi,
        dict.fromkeys(("x1", "x2"), mfbo.Real(2, 10, scatter=0.3)),
        None,
        (3, 0.00135, 6.7287, 30),
    ),
    "short column": (
        short_column,
        _made_column,
        {
            "b": (5, 15),
            "h": (15, 25),
            "force": stats.norm(500, 100),
            "moment": stats.norm(2000, 400),
            "strength": STRENGTH,
        },
        {("force", "moment"): LOADS},
        (1, 0.00621, 216.2, 27),
    ),
}


def design(name, levels, seed):
    """The objective's excess as a share, and the largest true probability over its limit."""
    simulator, made, inputs, distribution, (count, limit, optimum, runs) = DESIGNS[name]
    limited = [f"g{i + 1}" for i in range(count)]
    goal = mfbo.Minimize(
        output="mean(f)", subject_to=[f"P({g} < 0) <= {limit}" for g in limited], distribution=distribution
    )
    fidelity, budget = (COARSE, runs / 2) if levels == 2 else (None, runs)
    study = mfbo.Study(inputs, fidelity, goal=goal, budget=budget, outputs=["f", *limited], seed=seed)
    params = {key: value for key, value in study.run(simulator, progress=False).params.items() if key != "level"}
    true = made(params, sobol_normals(2**20, 3, 0).numpy().T)
    return [float(np.mean(true["f"]) / optimum - 1), max(float((true[g] < 0).mean()) for g in limited) / limit]


def estimate(statistic, method, seed):
    """On a generated function of three normal inputs: the error in its deviations, and whether the interval holds."""
    generator = np.random.default_rng(10_000 + seed)
    rates, phases = 0.6 * generator.normal(size=(24, 3)), generator.uniform(0, 2 * np.pi, 24)

    def function(X):
        return np.cos(X @ rates.T + phases).sum(axis=-1)

    sample, inputs = sobol_normals(2**16, 3, 1).numpy(), dict.fromkeys("abc", stats.norm())
    text, of = (
        ("mean(value)", np.mean) if statistic == "mean" else ("quantile(value, 0.99)", lambda y: np.quantile(y, 0.99))
    )
    goal, budget = (mfbo.Estimate(text), 25) if method == "Estimate" else (mfbo.Emulate(), 50)
    study = mfbo.Study(inputs, goal=goal, budget=budget, seed=seed)
    found, truth = study.run(lambda a, b, c: function(np.array([a, b, c])), progress=False), of(function(sample))
    if method == "Emulate":
        few = sample[:8192]
        return [float(abs(of(np.asarray(study.predict(few).mean)) - of(function(few))) / function(sample).std()), 0.0]
    return [
        float(abs(found.value - truth) / function(sample).std()),
        float(found.interval[0] <= truth <= found.interval[1]),
    ]


def system(outputs, seed):
    """The relative error of the four branches' probability after 24 runs, as four outputs or as their least."""

    def branches(a, b):
        curved, across = 3 + 0.1 * (a - b) ** 2, (a + b) / 2**0.5
        return dict(zip("pqrs", (curved - across, curved + across, a - b + 18**0.5, b - a + 18**0.5), strict=True))

    inputs, goal = dict.fromkeys("ab", stats.norm()), mfbo.Estimate("P(p < 0 or q < 0 or r < 0 or s < 0)")
    if outputs == 4:
        found = mfbo.Study(inputs, goal=goal, outputs=list("pqrs"), budget=24, seed=seed).run(branches, progress=False)
    else:
        study = mfbo.Study(inputs, goal=mfbo.Estimate("P(value < 0)"), budget=24, seed=seed)
        found = study.run(lambda a, b: min(branches(a, b).values()), progress=False)
    return abs(found.value / 4.457e-3 - 1)


SCATTERED = {"Branin": Branin(), "Six-hump camel": SixHumpCamel(), "Hartmann 3": Hartmann(3)}
SCATTER, RUNS, PERTURBATIONS = 0.05, 24, 16  # The scatter is a share of each input's range.


def robust(name, method, seed):
    """The regret of the mean under scatter, over its range, and the seconds for each run."""
    problem = SCATTERED[name]
    d, (low, high) = problem.dim, problem.bounds

    def function(U):
        return problem.evaluate_true(low.lerp(high, U.clamp(0, 1)))

    def mean(U):
        return function(U.unsqueeze(-2) + SCATTER * sobol_normals(256, d, 0)).mean(dim=-1)

    start = time.process_time()
    answer = (_robust_by_mfbo if method == "mfbo" else _robust_by_botorch)(function, d, seed)
    seconds, survey = time.process_time() - start, sobol(4096, d, 0)
    means = mean(survey)
    near = (survey[means.argsort()[:4]].unsqueeze(-2) + 0.06 * (sobol(1024, d, 1) - 0.5)).clamp(0, 1)
    least = mean(near).min()
    return [float((mean(answer) - least).relu() / (means.max() - least)), seconds / RUNS]


def _robust_by_mfbo(function, d, seed):
    inputs = {f"x{i}": mfbo.Real(0, 1, scatter=SCATTER) for i in range(d)}
    study = mfbo.Study(inputs, goal=mfbo.Minimize(output="mean(value)"), budget=RUNS, seed=seed)
    found = study.run(lambda **x: float(function(torch.tensor(list(x.values()), dtype=torch.float64))), progress=False)
    return torch.tensor(list(found.params.values()), dtype=torch.float64)


def _robust_by_botorch(function, d, seed):
    """As in its tutorial on input noise. Its answer is the best posterior mean of the expectation."""
    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    X, box = sobol(8, d, seed), torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)
    while True:
        errors = InputPerturbation(SCATTER * sobol_normals(PERTURBATIONS, d, seed), bounds=box)
        model = SingleTaskGP(X, -function(X).unsqueeze(-1), input_transform=errors)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if len(X) == RUNS:
            pool = torch.cat([X, sobol(4096, d, 2)])
            with torch.no_grad():
                return pool[model.posterior(pool.unsqueeze(-2)).mean.mean(dim=(-2, -1)).argmax()]
        sampler, risk = SobolQMCNormalSampler(torch.Size([128])), Expectation(n_w=PERTURBATIONS)
        gain = qLogNoisyExpectedImprovement(model, X, sampler, risk, prune_baseline=True)
        X = torch.cat([X, optimize_acqf(gain, box, 1, num_restarts=10, raw_samples=128)[0]])


def main(args):
    seeds = range(args.repetitions)
    if "designs" in args.only:
        kinds = [(name, levels) for name in DESIGNS for levels in (1, 2)]
        found = collect("designs", design, [(*kind, seed) for kind in kinds for seed in seeds], args)
        safe = [sum(found[(*kind, seed)][1] <= 1.2 for seed in seeds) for kind in kinds]
        rows = [[*kind, median(found, *kind)[0], count] for kind, count in zip(kinds, safe, strict=True)]
        table(["problem", "levels", "excess", "answers within 1.2 times the limit"], rows)
    if "estimates" in args.only:
        kinds = [(statistic, method) for statistic in ("mean", "quantile") for method in ("Estimate", "Emulate")]
        found = collect("estimates", estimate, [(*kind, seed) for kind in kinds for seed in seeds], args)
        rows = [[*kind, median(found, *kind)[0], sum(found[(*kind, seed)][1] for seed in seeds)] for kind in kinds]
        table(["statistic", "method", "error", "intervals that hold"], rows)
    if "system" in args.only:
        found = collect("system", system, [(outputs, seed) for outputs in (4, 1) for seed in seeds], args)
        table(["outputs", "error"], [[outputs, median(found, outputs)] for outputs in (4, 1)])
    if "robust" in args.only:
        own, peers = (
            collect("robust", robust, [(name, method, seed) for name in SCATTERED for seed in seeds], args, peer=peer)
            for method, peer in (("mfbo", False), ("BoTorch", True))
        )
        rows = [[name, *median(own, name), *median(peers, name)] for name in SCATTERED]
        table(["problem", "mfbo", "seconds", "BoTorch", "seconds"], rows)


if __name__ == "__main__":
    main(options(__doc__.splitlines()[0], repetitions=5, parts=("designs", "estimates", "system", "robust")))
