import pytest
from ax.adapter.registry import Generators
from ax.core import (
    ComparisonOp,
    Experiment,
    Metric,
    Objective,
    OptimizationConfig,
    OutcomeConstraint,
    ParameterType,
    RangeParameter,
    SearchSpace,
)
from ax.core.arm import Arm
from ax.core.data import Data
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from pandas import DataFrame

from mfbo import acquisition as acq
from mfbo.models import AdditiveFidelityGP, KrigingGP
from mfbo.numerics.random import forked

pytestmark = pytest.mark.filterwarnings("ignore")


def suggestion(model_class, acquisition_class, minimize=True, **options):
    """Ax's next run for a parabola with its vertex at 3, seen at a fidelity h where the model has one."""
    parameters, steps = [RangeParameter("x", ParameterType.FLOAT, 0, 10)], [{}]
    if model_class is AdditiveFidelityGP:
        parameters.append(RangeParameter("h", ParameterType.FLOAT, 0, 1, is_fidelity=True, target_value=0))
        steps = [{"h": 1.0}, {"h": 0.4}]
    goal = OptimizationConfig(objective=Objective(metric=Metric("y"), minimize=minimize))
    experiment, rows = Experiment(SearchSpace(parameters), "parabola", goal), []
    for params in [{"x": x, **step} for x in (0.0, 1.5, 4.5, 6.0, 8.0, 10.0) for step in steps]:
        trial = experiment.new_trial().add_arm(Arm(params)).mark_running(no_runner_required=True).mark_completed()
        y = ((params["x"] - 3) ** 2 + params.get("h", 0) ** 2) * (1 if minimize else -1)
        names = {"metric_name": "y", "metric_signature": "y", "arm_name": trial.arm.name}
        rows.append({"trial_index": trial.index, "mean": y, "sem": 0.5, **names})
    with forked(0):
        adapter = Generators.BOTORCH_MODULAR(
            experiment=experiment,
            data=Data(df=DataFrame(rows)),
            surrogate_spec=SurrogateSpec(model_configs=[ModelConfig(botorch_model_class=model_class)]),
            botorch_acqf_class=acquisition_class,
            botorch_acqf_options=options,
        )
        run = adapter.gen(1, model_gen_options={"optimizer_kwargs": {"num_restarts": 3, "raw_samples": 64}})
    assert type(adapter.generator.surrogate.model) is model_class
    return run.arms[0].parameters


@pytest.mark.parametrize("minimize", [True, False])
@pytest.mark.parametrize(
    "criterion",
    [
        acq.ExpectedQuantileImprovement,
        acq.AugmentedExpectedImprovement,
        acq.KnowledgeGradientSUR,
        acq.MaxValueEntropySUR,
    ],
)
def test_ax_optimises_in_the_right_direction(criterion, minimize):
    assert 1.5 < suggestion(KrigingGP, criterion, minimize)["x"] < 4.5


@pytest.mark.parametrize(
    ("criterion", "options"),
    [(acq.VarianceSUR, {}), (acq.ExceedanceSUR, {"threshold": 0.0}), (acq.PseudoExpectedImprovement, {})],
)
def test_ax_builds_the_design_criteria(criterion, options):
    assert 0 <= suggestion(KrigingGP, criterion, **options)["x"] <= 10


def test_ax_trades_fidelity_against_cost():
    def chosen(steepness):
        options = {"gain": acq.VarianceSUR, "cost": lambda X: (-steepness * X[..., -1]).exp()}
        return suggestion(AdditiveFidelityGP, acq.MaxRateSUR, **options)["h"]

    assert chosen(0.01) < 0.3 and chosen(20) > 0.9


@pytest.mark.parametrize(("op", "low", "high"), [(ComparisonOp.GEQ, 5, 7), (ComparisonOp.LEQ, 1.5, 4.5)])
def test_ax_passes_its_outcome_constraints(op, low, high):
    limit = OutcomeConstraint(metric=Metric("c"), op=op, bound=5.5, relative=False)
    goal = OptimizationConfig(objective=Objective(metric=Metric("y"), minimize=True), outcome_constraints=[limit])
    experiment, rows = Experiment(SearchSpace([RangeParameter("x", ParameterType.FLOAT, 0, 10)]), "limited", goal), []
    for x in (0.0, 1.5, 4.5, 7.0, 8.0, 10.0):
        trial = experiment.new_trial().add_arm(Arm({"x": x})).mark_running(no_runner_required=True).mark_completed()
        for name, value in (("y", (x - 3) ** 2), ("c", x)):
            names = {"metric_name": name, "metric_signature": name, "arm_name": trial.arm.name}
            rows.append({"trial_index": trial.index, "mean": value, "sem": 0.01, **names})
    with forked(0):
        adapter = Generators.BOTORCH_MODULAR(
            experiment=experiment,
            data=Data(df=DataFrame(rows)),
            surrogate_spec=SurrogateSpec(model_configs=[ModelConfig(botorch_model_class=KrigingGP)]),
            botorch_acqf_class=acq.ConstrainedImprovement,
        )
        run = adapter.gen(1, model_gen_options={"optimizer_kwargs": {"num_restarts": 3, "raw_samples": 64}})
    assert low < run.arms[0].parameters["x"] < high
