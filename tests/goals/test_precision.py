import itertools
from collections import Counter

import numpy as np
import pytest
import torch

import mfbo
from mfbo.models import KrigingGP
from mfbo.planning.steps import continued_noise
from mfbo.policies import increments
from mfbo.problems import TunableCurve
from tests.support import close, tensor

# Table 6 of Picheny, Ginsbourger, Richet and Caplin: runs of the criticality code MORET. The columns are
# density, water, steps, -k_eff, and the paper's kriging standard deviation and 0.9 quantile.
MORET = """
0.8108 0.4730 1 -0.4716 0.0493 -0.4237
0.8108 0.0946 1 -0.8900 0.0423 -0.8013
0.4189 0.9865 1 -0.4578 0.0492 -0.4078
0.5946 0.6216 1 -0.4578 0.0471 -0.4029
0.0946 0.5946 1 -0.3653 0.0492 -0.2980
0.5270 0.7568 1 -0.4864 0.0488 -0.4277
0.7703 0.2703 1 -0.5750 0.0471 -0.5147
0.0541 0.4595 1 -0.2170 0.0496 -0.1818
0.3784 0.3784 1 -0.4948 0.0493 -0.4096
0.7297 0.9189 1 -0.7182 0.0481 -0.6464
0.5000 0.2027 1 -0.5544 0.0460 -0.4884
0.0135 0.0811 1 -0.9669 0.0410 -0.8600
0.9730 0.7432 1 -0.7334 0.0492 -0.6615
0.9189 0.5946 1 -0.6349 0.0486 -0.5605
0.1351 0.9324 1 -0.3888 0.0501 -0.3343
0.2568 0 1 -0.8683 0.0418 -0.8039
0.9324 0.3378 1 -0.5889 0.0484 -0.5247
0.6216 0.1351 1 -0.6300 0.0422 -0.6176
0.3784 0.6622 1 -0.3829 0.0465 -0.3337
0.1622 0.2838 1 -0.3948 0.0495 -0.3562
0 0 1 -0.6408 0.0460 -0.6388
0.2162 0.0676 7 -0.9603 0.0086 -0.9722
0.2973 0.0676 2 -0.9260 0.0184 -0.9234
0.1622 0.0811 2 -0.8837 0.0159 -0.9579
0.7162 0.0405 2 -0.9159 0.0324 -0.8696
0.3514 0.0541 4 -0.9027 0.0231 -0.8837
1 0.0405 1 -0.8678 0.0465 -0.8196
0.2027 0.0676 9 -1.0230 0.0074 -0.9754
0.1757 0.0541 3 -0.9426 0.0142 -0.9543
1 1 1 -0.8610 0.0499 -0.7778
1 0.8784 1 -0.7817 0.0480 -0.7240
0.1892 0.0676 36 -0.9949 0.0071 -0.9760
0.1757 0.0676 8 -0.9674 0.0080 -0.9735
0.8378 0 3 -0.9456 0.0298 -0.9000
"""


def test_maximum_likelihood_reproduces_the_papers_criticality_table():
    table = tensor(np.array(MORET.split(), float).reshape(-1, 6))
    model = mfbo.fit(KrigingGP(table[:, :2], table[:, 3:4], 0.0523**2 / table[:, 2:3], nu=2.5), "mle")
    posterior = model.posterior(table[:, :2])
    std = posterior.variance.sqrt()[:, 0]
    quantile = posterior.mean[:, 0] + 1.28155 * std
    close(std, table[:, 4], rtol=0, atol=0.003)
    close(quantile, table[:, 5], rtol=0, atol=0.01)
    assert quantile.argmin() == table[:, 5].argmin()


def test_going_on_is_worth_a_new_run_of_the_variance_that_merges_to_the_same():
    assert 1 / 0.3 + 1 / continued_noise(0.3, 0.1) == pytest.approx(1 / 0.1)


def study_of(fidelity, goal, budget=60, **options):
    return mfbo.Study({"x": (0, 1)}, fidelity, goal=goal, budget=budget, seed=0, refit=0, **options)


def test_online_allocation_finds_the_minimum_with_fewer_searches_than_constant(monkeypatch):
    searches, search = Counter(), increments.search

    def counted(situation, *args, **kwargs):
        searches[situation.goal.allocation] += 1
        return search(situation, *args, **kwargs)

    monkeypatch.setattr(increments, "search", counted)
    for allocation in ("online", "constant"):
        study = study_of(
            mfbo.Precision("steps", 0.01), mfbo.Minimize(allocation=allocation, initial_steps=3), initial=12
        )
        result = study.run(TunableCurve(variance=0.01, seed=0), progress=False)
        assert result.params == {"x": pytest.approx(0.557, abs=0.025)} and study.spent == 60
        assert result.value + 1.2816 * result.std == pytest.approx(result.details["quantile"], abs=1e-4)
        assert result.details["points"] < 12 + 24 and max(Counter(t.params["x"] for t in study.trials).values()) > 3
    assert searches["online"] < searches["constant"] == 60 - 36


def test_runs_at_one_point_merge_by_their_precisions():
    runs = {"apart": [(0.2, 1, 4.0), (0.2, 3, 0.0)], "merged": [(0.2, 4, 1.0)]}
    predictions = []
    for first in runs.values():
        study = study_of(mfbo.Precision("steps", lambda x: 0.1 + x), mfbo.Minimize(), model_options={"hedged": False})
        for x, steps, value in [*first, (0.5, 2, -9.0), (0.9, 1, 9.0)]:
            study.add({"x": x, "steps": steps}, value)
        predictions.append(study.predict([0.2, 0.4]))
    close(predictions[0].mean, predictions[1].mean, 1e-4)
    close(predictions[0].std, predictions[1].std, 1e-4)


def test_an_unknown_noise_constant_is_estimated():
    study, problem = study_of(mfbo.Precision("steps"), mfbo.Minimize()), TunableCurve(variance=0.4, seed=0)
    for x, steps in zip(np.linspace(0, 1, 150), itertools.cycle([1, 5, 25])):
        study.add({"x": x, "steps": steps}, problem(x=x, steps=steps))
    assert study.model.likelihood.noise.item() == pytest.approx(0.4, rel=0.3) and len(study.ask()) == 1


def test_a_simulator_that_resumes_gets_totals_is_charged_for_new_steps_and_is_capped():
    fidelity = mfbo.Precision("n", 0.01, step_cost=0.5, resumes=True, law=lambda t: t**-0.5, max_steps=3)
    study, reached = study_of(fidelity, mfbo.Maximize(increment=2, initial_steps=1), budget=15, initial=5), {}
    while trials := study.ask(2):
        assert len({trial.params["x"] for trial in trials}) == len(trials)
        for trial in trials:
            x, n = trial.params.values()
            assert 0 < n - reached.get(x, 0) == 2 * trial.cost and n <= 3
            reached[x] = n
            study.tell(trial, -((x - 0.4) ** 2) + 0.01 * (-1) ** n / n)
    assert sum(reached.values()) == 30 and max(reached.values()) == 3
    close(
        study.model.runs.known.sort().values,
        0.01 * torch.tensor(sorted(reached.values(), reverse=True)).double() ** -0.5,
    )
