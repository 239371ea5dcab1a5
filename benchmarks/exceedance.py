"""MR-SUR on the paper's examples: python -m benchmarks.exceedance"""

import heapq

import numpy as np
import torch

import mfbo
from benchmarks.common import HERE, collect, compared, median, options, pick, table, verdict
from mfbo.problems import FireStandIn, Forrester, Oscillator

LINE = (torch.arange(500, dtype=torch.float64)[:, None] + 0.5) / 500
TICKS = (torch.arange(40, dtype=torch.float64) + 0.5) / 40
PLANE = torch.cartesian_prod(30 * TICKS, TICKS)
COSTS = (12, 14, 16, 20)
CLOCKS = (2, 2.5, 3, 3.5, 4, 4.5, 5)
PAPER = {"noise_prior": "exchangeable", "bends": False}
FIXED = (0.01, 0.02, 0.05)
TRIES = {
    "paper": PAPER,
    "paper, target replicated": PAPER,
    "paper, two coarsest dropped": PAPER,
    "converging noise alone": {"bends": False},
}


def forrester_error(model, predict):
    truth = (Forrester().truth(LINE) > 10).numpy()
    return [np.sqrt(np.mean((each.probability - truth) ** 2)) for each in predict(LINE)]


def forrester(args):
    methods = {"MR-SUR": {}, "MR-SUR, sampled": {"inference": "auto"}}
    methods |= {
        f"SUR, {name} level": {"goal": mfbo.Exceedance(10, levels=[i])} for name, i in (("high", 2), ("low", 1))
    }
    methods, costs = {name: own | {"initial": [6, 3]} for name, own in methods.items()}, [4.5, 7.5, 9.5, 13.5]
    shared = {"goal": mfbo.Exceedance(10), "budget": 13.5, "at": costs, "error": forrester_error}
    found = compared("forrester", {"Forrester": Forrester()}, methods, args, **shared).curves["Forrester"]
    both, sampled, high, _ = errors = [np.median(curves.error, axis=0) for curves in found.values()]
    table(["Forrester, median error at cost", *costs], [[name, *row] for name, row in zip(found, errors, strict=True)])
    verdict("at 9.5, at most half the high level's error", both[2] <= high[2] / 2)
    verdict("at 13.5, at most 0.10", max(both[3], sampled[3]) <= 0.1)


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


def oscillator_against_fixed_levels(args):
    def error(model, predict):
        return [oscillator_error(each.probability) for each in predict(PLANE)]

    problem, _ = Oscillator(), reference()
    methods = {"default": {"initial": problem.initial}}
    for step in FIXED:
        fidelity = mfbo.Discretization("dt", problem.fidelity.values, problem.fidelity.costs, target=step)
        goal = mfbo.Exceedance(problem.threshold, levels=[step])
        methods[f"dt = {step}"] = {"initial": problem.initial, "fidelity": fidelity, "goal": goal}
    shared = {"goal": mfbo.Exceedance(problem.threshold), "budget": 20.0, "at": COSTS, "error": error}
    found = compared("oscillator", {"Oscillator": problem}, methods, args, **shared).curves["Oscillator"]
    default, *fixed = errors = [np.median(curves.error, axis=0) for curves in found.values()]
    table(["Oscillator, median error at cost", *COSTS], [[name, *row] for name, row in zip(found, errors, strict=True)])
    verdict("beats dt = 0.01 at 12, 14 and 16", (default < fixed[0])[:3].all())
    ratio = default[3] / min(row[3] for row in fixed)
    verdict(f"at 20, within 1.25 of the best fixed level ({ratio:.2f})", ratio <= 1.25)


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
    args = options(__doc__, 20, ("forrester", "oscillator", "causes", "hidden-costs", "asynchronous", "fire"))
    header = ["Oscillator, median error at cost", *COSTS, "spent", "noise sd at the target"]
    if "forrester" in args.only:
        forrester(args)
    if "oscillator" in args.only:
        oscillator_against_fixed_levels(args)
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
