"""MR-SUR on the paper's examples: python -m benchmarks.exceedance"""

import heapq

import numpy as np
import torch

import mfbo
from benchmarks.common import HERE, collect, median, options, pick, table, verdict
from mfbo.models.moments import moments
from mfbo.problems import FireStandIn, Forrester, Oscillator

LINE = (torch.arange(500, dtype=torch.float64)[:, None] + 0.5) / 500
TICKS = (torch.arange(40, dtype=torch.float64) + 0.5) / 40
PLANE = torch.cartesian_prod(30 * TICKS, TICKS)
COSTS = (12, 14, 16, 20)
CLOCKS = (2, 2.5, 3, 3.5, 4, 4.5, 5)
PAPER = {"noise_prior": "exchangeable", "bends": False}
FIXED = ("dt = 0.01", "dt = 0.02", "dt = 0.05")
TRIES = {
    "paper": PAPER,
    "paper, target replicated": PAPER,
    "paper, two coarsest dropped": PAPER,
    "converging noise alone": {"bends": False},
}


def forrester_error(probability):
    return ((probability - (Forrester().truth(LINE) > 10).double()) ** 2).mean(-1).sqrt()


def forrester_model_error(model):
    posterior = model.posterior(torch.nn.functional.pad(LINE, (0, 1), value=2.0).to(model.bounds))
    return forrester_error(torch.special.ndtr((posterior.mean - 10) / posterior.variance.sqrt())[..., 0].cpu())


def forrester_lockstep(level, repetitions, device):
    problem, goal = Forrester(), mfbo.Exceedance(10, levels=level and [level])
    return mfbo.run_lockstep(
        problem.evaluate,
        problem.inputs,
        problem.fidelity,
        goal=goal,
        budget=13.5,
        initial=[6, 3],
        repetitions=repetitions,
        error=forrester_model_error,
        seed=0,
        device=device,
    )


def forrester(level, device):
    """Median errors at four costs. For MR-SUR, also that of a study's default inference on the final runs."""
    curves, sampled = forrester_lockstep(level, 60, device), []
    for X, y in zip(curves.X, curves.y, strict=True) if level is None else ():
        study = mfbo.Study(
            Forrester.inputs, Forrester().fidelity, goal=mfbo.Exceedance(10), budget=1, seed=0, device=device
        )
        for (x, fidelity), value in zip(X, y, strict=True):
            study.add({"x": x, "level": fidelity}, value)
        sampled.append(float(forrester_error(torch.tensor(study.predict(LINE).probability))))
    return [*curves.band([4.5, 7.5, 9.5, 13.5])[1].tolist(), float(np.median(sampled)) if sampled else "-"]


def reference():
    path = HERE / "runs" / "oscillator_reference.npy"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        np.save(path, Oscillator(seed=1).probability(PLANE, 200).numpy())
    return np.load(path)


def oscillator_error(probability):
    return float(np.sqrt(np.mean((probability - reference()) ** 2)))


def oscillator_study(strategy, seed, device, budget=20.0):
    """A study, and what was spent outside it."""
    problem, outside = Oscillator(seed=seed), 0.0
    steps, costs, initial = problem.fidelity.values, problem.fidelity.costs, problem.initial
    if strategy == "paper, two coarsest dropped":
        outside = np.dot(costs[:2], initial[:2])
        steps, costs, initial = steps[2:], costs[2:], initial[2:]
    if strategy == "paper, target replicated":
        outside = 4.0
    study = mfbo.Study(
        problem.inputs,
        mfbo.Discretization("dt", steps, None if strategy == "costs hidden" else costs, target=0.01),
        goal=mfbo.Exceedance(problem.threshold),
        budget=budget - outside,
        noisy=True,
        initial=initial,
        seed=seed,
        device=device,
        inference="auto" if strategy not in TRIES else "map",
        model_options=TRIES.get(strategy),
    )
    for _ in range(4 * (strategy == "paper, target replicated")):
        params = {"omega": 15.0, "zeta": 0.5, "dt": 0.01}
        study.add(params, problem(**params))
    return problem, study, outside


def oscillator(strategy, seed, device):
    problem, study, outside = oscillator_study(strategy, seed, device)
    price, errors = dict(zip(problem.fidelity.values, problem.fidelity.costs, strict=True)), []
    while trials := study.ask(max(1, sum(study._setting.initial) - len(study.trials))):
        while len(errors) < 3 and study.spent + outside > COSTS[len(errors)] and len(trials) == 1:
            errors.append(oscillator_error(study.predict(PLANE).probability))
        for trial in trials:
            cost = price[trial.params["dt"]] if strategy == "costs hidden" else None
            study.tell(trial, problem(**trial.params), cost=cost)
    model = study.model
    errors += [oscillator_error(study.predict(PLANE).probability)] * (4 - len(errors))
    noise = float(model.likelihood.noise[model.likelihood.noise_covar.levels == model.target].detach().sqrt())
    lower, upper = study.result().interval
    figures = [*errors, study.spent + outside, noise, float(lower <= reference().mean() <= upper)]
    if strategy == "paper":
        points = torch.nn.functional.pad(PLANE, (0, 1), value=0.01).to(model.bounds)
        mfbo.fit(model, "smc", starts=1, samples=16)
        posterior = model.posterior(points, observation_noise=True)
        figures.append(
            oscillator_error(
                torch.special.ndtr((posterior.mean + 3) / posterior.variance.sqrt()).mean(0)[:, 0].cpu().numpy()
            )
        )
    return figures


def oscillator_lockstep(strategy, repetitions, device):
    """Each repetition's error at each of `COSTS`."""
    problem, target = Oscillator(seed=0), float(strategy.split()[-1]) if strategy in FIXED else 0.01
    points = torch.nn.functional.pad(PLANE, (0, 1), value=target)

    def error(model):
        mean, variance, noise = (t[0] for t in moments(model, points))
        probability = torch.special.ndtr((mean - problem.threshold) / (variance + noise).sqrt())
        return (probability - torch.tensor(reference())).square().mean(dim=-1).sqrt()

    curves = mfbo.run_lockstep(
        problem.evaluate,
        problem.inputs,
        mfbo.Discretization("dt", problem.fidelity.values, problem.fidelity.costs, target=target),
        goal=mfbo.Exceedance(problem.threshold, levels=[target] if strategy in FIXED else None),
        budget=20.0,
        noisy=True,
        initial=problem.initial,
        repetitions=repetitions,
        error=error,
        seed=0,
        device=device,
    )
    return curves.at(COSTS).tolist()


def asynchronous(seed, device):
    """Eight workers on a simulated clock, on which a run lasts as long as it costs."""
    problem, study, _ = oscillator_study("default", seed, device, budget=8 * CLOCKS[-1] + 8)
    running, clock, errors = [], 0.0, []
    while len(errors) < len(CLOCKS):
        while len(running) < 8 and (trials := study.ask()):
            heapq.heappush(running, (clock + trials[0].cost, trials[0].id, trials[0].params))
        clock, id_, params = heapq.heappop(running)
        while len(errors) < len(CLOCKS) and clock > CLOCKS[len(errors)]:
            errors.append(oscillator_error(study.predict(PLANE).probability))
        study.tell(id_, problem(**params))
    return errors


def fire(seed, device):
    problem = FireStandIn(seed=seed)
    study = mfbo.Study(
        problem.inputs,
        problem.fidelity,
        goal=mfbo.Exceedance(problem.threshold, False, problem.distribution),
        budget=problem.budget,
        noisy=True,
        initial=problem.initial,
        seed=seed,
        device=device,
    )
    for trial in study.ask(sum(problem.initial)):
        study.tell(trial, problem(**trial.params))
    first, last = study.result(), study.run(problem, progress=False)
    return [last.value, last.std, first.std, len(study.trials)]


def oscillator_runs(args, strategies, repetitions):
    reference()
    cases = [(strategy, seed, args.device) for seed in range(repetitions) for strategy in strategies]
    return collect("oscillator", oscillator, cases, args)


def main():
    args = options(
        __doc__, 20, ("forrester", "oscillator", "causes", "hidden-costs", "asynchronous", "fire"), in_lockstep=60
    )
    header = ["Oscillator, median error at cost", *COSTS, "spent", "noise sd at the target"]
    if "forrester" in args.only:
        names = {None: "MR-SUR", 2: "SUR, high level", 1: "SUR, low level"}
        both, high, _ = results = list(
            collect("forrester", forrester, [(level, args.device) for level in names], args).values()
        )
        table(
            ["Forrester, median error at cost", 4.5, 7.5, 9.5, 13.5, "13.5, sampled"],
            [[n, *r] for n, r in zip(names.values(), results, strict=True)],
        )
        verdict("at 9.5, at most half the high level's error", both[2] <= high[2] / 2)
        verdict("at 13.5, at most 0.10", max(both[3:]) <= 0.1)
    if "oscillator" in args.only:
        reference()
        cases = [(name, args.in_lockstep, args.device) for name in ("default", *FIXED)]
        results = collect("oscillator_lockstep", oscillator_lockstep, cases, args)
        errors = {case[0]: np.median(each, axis=0) for case, each in results.items()}
        table(header[:5], [[name, *row] for name, row in errors.items()])
        verdict("beats dt = 0.01 at 12, 14 and 16", (errors["default"] < errors[FIXED[0]])[:3].all())
        ratio = errors["default"][3] / min(errors[name][3] for name in FIXED)
        verdict(f"at 20, within 1.25 of the best fixed level ({ratio:.2f})", ratio <= 1.25)
    if "causes" in args.only:
        names = ["default", *TRIES]
        results = oscillator_runs(args, names, args.repetitions)
        rows = [[name, *median(results, name)[:6]] for name in names]
        table(header, [*rows, ["paper, sampled", "-", "-", "-", median(results, "paper")[7], "-", "-"]])
    if "hidden-costs" in args.only:
        results = oscillator_runs(args, ("default", "costs hidden"), args.repetitions)
        table(header, [[name, *median(results, name)[:6]] for name in ("default", "costs hidden")])
        print(f"Intervals that hold the probability: {np.mean([row[6] for row in pick(results, 'default')]):.0%}")
        print(f"Most spent with costs hidden: {max(row[4] for row in pick(results, 'costs hidden')):.3f}")
        ratio = median(results, "costs hidden")[3] / median(results, "default")[3]
        verdict(f"within 25% of known costs ({ratio:.2f})", ratio <= 1.25)
    if "asynchronous" in args.only:
        count = args.repetitions
        wanted = median(oscillator_runs(args, ["default"], count))[3]
        errors = median(collect("asynchronous", asynchronous, [(seed, args.device) for seed in range(count)], args))
        table(["Clock", *CLOCKS, "one worker at 20"], [["median error, 8 workers", *errors, wanted]])
        reached = next((clock for clock, error in zip(CLOCKS, errors, strict=True) if error <= wanted), np.inf)
        verdict(f"at least 4 times as soon ({20 / reached:.1f})", 20 / reached >= 4)
    if "fire" in args.only:
        value, std, first, runs = np.array(
            pick(collect("fire", fire, [(seed, args.device) for seed in range(10)], args))
        ).T
        truth = FireStandIn().probability()
        inside = int((abs(value - truth) <= 2 * std).sum())
        table(
            ["Truth", "median error", "median sd", "initial sd", "largest ratio", "within 2 sd", "runs"],
            [
                [
                    truth,
                    np.median(abs(value - truth)),
                    np.median(std),
                    np.median(first),
                    max(std / first),
                    inside,
                    np.median(runs),
                ]
            ],
        )
        verdict(
            "within two deviations in 8 of 10, each under a third of the initial design's",
            inside >= 8 and max(std / first) < 1 / 3,
        )


if __name__ == "__main__":
    main()
