"""Studies with gradients, against SciPy's local optimisers and against studies without: python -m benchmarks.gradients

SciPy starts at mfbo's first run, and every evaluation of a value with its gradient costs one run.
The part `wing` needs OpenAeroStruct.
"""

import contextlib
import functools
import time
import warnings

import numpy as np
from scipy import optimize

import mfbo
from benchmarks.common import collect, options, pick, table
from benchmarks.sloped_problems import Sloped

PEERS = ("L-BFGS-B", "SLSQP")
WITHIN, SLACK = 0.005, 1e-3  # Of the best wing's fuel, and by how much a run may break a limit and still count.
COARSE_COST, WING_BUDGET = 0.12, 13
FLOORS = (1e-10, 1e-6)  # Smaller regrets count as equal.


class Spent(Exception):
    pass


def first_run(d, seed):
    """In the unit box."""
    study = mfbo.Study({f"x{i}": (0, 1) for i in range(d)}, goal=mfbo.Minimize(), budget=9, gradients=True, seed=seed)
    return np.array(list(study.ask()[0].params.values()))


def scipy_values(function, d, method, budget, seed):
    """The value at each of its first evaluations, in the unit box. Its tolerance is too tight to stop it early."""
    values = []

    def counted(x):
        if len(values) == budget:
            raise Spent
        value, gradient = function(x)
        values.append(value)
        return value, gradient

    with contextlib.suppress(Spent):
        optimize.minimize(
            counted,
            first_run(d, seed),
            jac=True,
            method=method,
            bounds=[(0, 1)] * d,
            tol=1e-14,
            options={"maxiter": budget},
        )
    return values


def optimum(method, seed):
    """The regret at a cost of d runs, whether `may_improve_by` held, whether any slope was accused, and the seconds."""
    warnings.simplefilter("ignore")
    problem, start = Sloped("optimum", seed), time.process_time()
    if method in PEERS:
        return [problem.regret(min(scipy_values(problem.with_gradient, problem.d, method, problem.d, seed)))]
    fidelity = mfbo.Levels("level", [0, 1], [problem.cheap_cost, 1]) if method == "two levels" else None
    study = mfbo.Study(problem.inputs, fidelity, goal=mfbo.Minimize(), budget=problem.d, gradients=True, seed=seed)
    result = study.run(problem, progress=False)
    value = problem(**{name: result.params[name] for name in problem.names})["value"]
    held = value - problem.optimum <= result.details["may_improve_by"] + 1e-6 * problem.deviation
    return [problem.regret(value), bool(held), bool(_accused(result)), time.process_time() - start]


def _accused(result):
    return " ".join(text for text in result.warnings if "disagree with the values" in text)


def emulator(gradients, seed):
    """With 6d runs: the error over the response's deviation, the coverage, and whether any slope was accused."""
    warnings.simplefilter("ignore")
    problem = Sloped("emulation", seed)
    study = mfbo.Study(problem.inputs, goal=mfbo.Emulate(), budget=6 * problem.d, gradients=gradients, seed=seed)
    result = study.run(problem, progress=False)
    X = np.random.default_rng(seed).random((1000, problem.d))
    truth, found = problem.truth(X), study.predict(X)
    error = np.sqrt(np.mean((found.mean - truth) ** 2)) / problem.deviation
    return [error, np.mean((found.lower <= truth) & (truth <= found.upper)), bool(_accused(result))]


def flipped(kind, which, seed):
    """Whether the wrong input is named after ten runs, and the error after 6d. `which` is "one", "all" or "none"."""
    warnings.simplefilter("ignore")
    problem = Sloped(kind, seed, d=2 + seed % 5)
    name, goal = problem.names[seed % problem.d], mfbo.Minimize() if kind == "optimum" else mfbo.Emulate()
    signs = np.array([-1 if which == "all" or each == name else 1 for each in problem.names])
    study = mfbo.Study(problem.inputs, goal=goal, budget=6 * problem.d, gradients=which != "none", seed=seed)
    is_named = False
    while trials := study.ask():
        run = problem(**trials[0].params)
        study.tell(trials[0], run["value"], gradient=signs * run["gradient"])
        is_named = repr(name) in _accused(study.diagnose()) if trials[0].id == 9 else is_named
    if kind == "optimum":
        return [is_named, max(problem.regret(problem(**study.result().params)["value"]), 1e-6)]
    X = np.random.default_rng(seed).random((1000, problem.d))
    return [is_named, np.sqrt(np.mean((study.predict(X).mean - problem.truth(X)) ** 2)) / problem.deviation]


def wing(method, seed):
    """The cost so far, the fuel and the worst limit of each run on the fine mesh. mfbo's answer comes last."""
    from examples import wing

    warnings.simplefilter("ignore")
    rows, limits = [], ("overstress", "sink")
    if method == "SLSQP":
        low, high = np.array(list(wing.INPUTS.values())).T

        @functools.cache
        def at(*unit):
            run = wing.simulate(**dict(zip(wing.INPUTS, low + np.array(unit) * (high - low), strict=True)))
            rows.append([len(rows) + 1, run["fuel"], max(map(run.get, limits))])
            return run

        def scaled(name, factor):
            return {
                "fun": lambda u: factor * at(*u)[name],
                "jac": lambda u: factor * at(*u)["gradient"][name] * (high - low),
            }

        constraints = [{"type": "ineq", **scaled(name, -1)} for name in limits]
        start = first_run(len(low), seed)
        optimize.minimize(
            x0=start,
            **scaled("fuel", 1e-5),
            method=method,
            bounds=[(0, 1)] * len(low),
            constraints=constraints,
            tol=1e-9,
        )
        return rows
    fidelity = mfbo.Levels("mesh", list(wing.MESHES), [COARSE_COST, 1]) if method == "two meshes" else None
    goal = mfbo.Minimize(output="fuel", subject_to=wing.LIMITS)
    study = mfbo.Study(
        wing.INPUTS, fidelity, goal=goal, budget=WING_BUDGET, outputs=list(wing.OUTPUTS), gradients=True, seed=seed
    )
    answer = wing.simulate(**study.run(wing.simulate, progress=False).params)
    spent = np.cumsum([trial.cost for trial in study.trials])
    runs = [
        (spent[each.id], each.values) for each in study.trials if each.params.get("mesh") != "coarse" and each.values
    ]
    return [[cost, run["fuel"], max(map(run.get, limits))] for cost, run in [*runs, (np.inf, answer)]]


def rosenbrock(method, budget):
    """The value at each run, in 40 inputs from -2 to 2."""
    warnings.simplefilter("ignore")
    names = [f"x{i}" for i in range(40)]

    def function(unit):
        return optimize.rosen(4 * unit - 2), 4 * optimize.rosen_der(4 * unit - 2)

    if method in PEERS:
        return scipy_values(function, len(names), method, budget, 0)
    study = mfbo.Study(dict.fromkeys(names, (0.0, 1.0)), goal=mfbo.Minimize(), budget=budget, gradients=True, seed=0)
    while trials := study.ask():
        value, gradient = function(np.array(list(trials[0].params.values())))
        study.tell(trials[0], value, gradient=gradient)
    return [trial.value for trial in study.trials]


def _ratio(ours, theirs):
    """The geometric mean with its standard error, and the median."""
    logarithms = np.log(np.divide(ours, theirs))
    mean = np.exp(logarithms.mean())
    error = mean * logarithms.std() / len(logarithms) ** 0.5
    return f"{mean:.2g} ± {error:.1g}, median {np.exp(np.median(logarithms)):.2g}"


def optima(args, methods):
    seeds = range(args.first_seed, args.first_seed + args.repetitions)
    results = collect("gradient_optima", optimum, [(each, seed) for seed in seeds for each in (*PEERS, *methods)], args)
    peers = [np.array(pick(results, each))[:, 0] for each in PEERS]
    rows = [[name, np.median(own), *[""] * 7] for name, own in zip(PEERS, peers, strict=True)]
    for method in methods:
        regret, held, accused, seconds = np.array(pick(results, method)).T
        ratios = [_ratio(regret.clip(floor), each.clip(floor)) for floor in FLOORS for each in peers]
        rows.append([method, np.median(regret), *ratios, held.mean(), accused.mean(), np.median(seconds)])
    table(
        [
            "",
            "Median regret",
            *(f"Over {name}'s, down to {floor:g}" for floor in FLOORS for name in PEERS),
            "Bound held",
            "Accused",
            "Seconds",
        ],
        rows,
    )


def emulators(args):
    seeds = range(args.first_seed, args.first_seed + args.repetitions)
    results = collect("gradient_emulators", emulator, [(each, seed) for seed in seeds for each in (True, False)], args)
    ours, without = (np.array(pick(results, each)).T for each in (True, False))
    row = [_ratio(ours[0], without[0]), ours[1].mean(), ours[1].min(), without[1].mean(), ours[2].mean()]
    table(["Error over that without", "Mean coverage", "Least", "Mean without", "Accused"], [row])


def wrong(args):
    seeds, kinds = range(args.first_seed, args.first_seed + args.repetitions // 2), ("optimum", "emulation")
    cases = [(kind, which, seed) for seed in seeds for kind in kinds for which in ("one", "all", "none")]
    results, rows = collect("gradient_flips", flipped, cases, args), []
    for kind, which in ((kind, which) for kind in kinds for which in ("one", "all")):
        (named, errors), (_, without) = (np.array(pick(results, kind, each)).T for each in (which, "none"))
        rows.append([kind, which, f"{named.sum():.0f} of {len(named)}", _ratio(errors, without)])
    table(["Goal", "Flipped", "Named in ten runs", "Error over that without"], rows)


def wings(args):
    cases = [(method, seed) for seed in range(3) for method in ("SLSQP", "fine mesh", "two meshes")]
    results = {case: np.array(rows) for case, rows in collect("gradient_wing", wing, cases, args).items()}
    best = min(rows[rows[:, 2] <= 1e-6, 1].min(initial=np.inf) for rows in results.values())
    lines = []
    for (method, seed), rows in results.items():
        reached = rows[(rows[:, 1] <= best * (1 + WITHIN)) & (rows[:, 2] <= SLACK), 0].min(initial=np.inf)
        lines.append([method, seed, reached, f"{rows[-1, 1] / best - 1:.2%}", rows[-1, 2]])
    print(f"The best known wing burns {best:.0f} kg.\n")
    table(["", "Seed", f"Cost to come within {WITHIN:.1%}", "The answer's excess", "Its worst limit"], lines)


def rosenbrocks(args):
    results = collect("gradient_rosenbrock", rosenbrock, [(each, 300) for each in ("mfbo", *PEERS)], args)
    marks = (10, 1, 1e-4)
    rows = [
        [name, *(next((i + 1 for i, y in enumerate(own) if y < mark), "more than 300") for mark in marks), min(own)]
        for (name, _), own in results.items()
    ]
    table(["", *(f"Runs to reach {mark:g}" for mark in marks), "Best"], rows)


PARTS = {
    "one-level": functools.partial(optima, methods=["one level"]),
    "two-levels": functools.partial(optima, methods=["two levels"]),
    "emulators": emulators,
    "wrong": wrong,
    "wing": wings,
    "rosenbrock": rosenbrocks,
}

if __name__ == "__main__":
    arguments = options(__doc__, 50, tuple(PARTS), first_seed=0)
    for part in arguments.only:
        PARTS[part](arguments)
