import math

import pytest
import torch
from ax.adapter.registry import Generators
from ax.core import (
    ChoiceParameter,
    ComparisonOp,
    Experiment,
    Metric,
    MultiObjective,
    MultiObjectiveOptimizationConfig,
    Objective,
    ObjectiveThreshold,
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
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.exceptions import UnsupportedError
from botorch.utils.datasets import SupervisedDataset
from pandas import DataFrame

from mfbo import acquisition as acq
from mfbo.models import AdditiveFidelityGP, AutoregressiveGP, KrigingGP, MultiLevelGP, NonlinearGP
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


def test_every_criterion_has_an_input_constructor():
    criteria = [member for name in acq.__all__ if isinstance(member := getattr(acq, name), type)]
    assert len(criteria) >= 13 and all(callable(get_acqf_input_constructor(criterion)) for criterion in criteria)


def generated(goal, metrics, model_config, criterion, levels=None, **options):
    """Ax's next run, after six around a gap. `metrics` are functions of x, and of any level."""
    parameters, steps = [RangeParameter("x", ParameterType.FLOAT, 0, 10)], [{}]
    if levels is not None:
        parameters.append(levels)
        steps = [{"level": value} for value in levels.values]
    experiment, rows = Experiment(SearchSpace(parameters), "levels", goal), []
    for params in [{"x": x, **step} for x in (0.0, 1.0, 2.0, 8.0, 9.0, 10.0) for step in steps]:
        trial = experiment.new_trial().add_arm(Arm(params)).mark_running(no_runner_required=True).mark_completed()
        for name, metric in metrics.items():
            names = {"metric_name": name, "metric_signature": name, "arm_name": trial.arm.name}
            rows.append({"trial_index": trial.index, "mean": metric(**params), "sem": 0.01, **names})
    with forked(0):
        adapter = Generators.BOTORCH_MODULAR(
            experiment=experiment,
            data=Data(df=DataFrame(rows)),
            surrogate_spec=SurrogateSpec(model_configs=[model_config]),
            botorch_acqf_class=criterion,
            botorch_acqf_options=options,
        )
        search = {"num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 10}}
        return adapter.gen(1, model_gen_options={"optimizer_kwargs": search}).arms[0].parameters


def choice(values, **options):
    kind = ParameterType.INT if isinstance(values[0], int) else ParameterType.FLOAT
    return ChoiceParameter(
        "level", kind, values, is_ordered=True, is_fidelity=True, target_value=values[-1], sort_values=True, **options
    )


def at_levels(model_class, levels, criterion, **options):
    goal = OptimizationConfig(objective=Objective(metric=Metric("y"), minimize=True))
    transforms = {"input_transform_classes": None} if model_class is MultiLevelGP else {}
    config = ModelConfig(botorch_model_class=model_class, model_options={"levels": levels.values}, **transforms)
    return generated(
        goal, {"y": lambda x, level: (x - 5) ** 2 + math.sin(x) / level}, config, criterion, levels, **options
    )


@pytest.mark.parametrize(
    ("model_class", "levels", "criterion", "options"),
    [
        (AutoregressiveGP, choice([1, 2, 4]), acq.MaxRateSUR, {}),
        (AutoregressiveGP, choice([1, 2, 4], log_scale=False), acq.PlugInExpectedImprovement, {}),
        (AutoregressiveGP, choice([1, 10, 100]), acq.MaxValueEntropySUR, {}),
        (NonlinearGP, choice([0.25, 0.5, 1.0]), acq.PlugInExpectedImprovement, {}),
        (MultiLevelGP, choice([1, 2, 4]), acq.MultiLevelPseudoExpectedImprovement, {"costs": [1, 2, 4]}),
    ],
)
@pytest.mark.slow
def test_ax_may_take_the_logarithms_of_the_levels(model_class, levels, criterion, options):
    run = at_levels(model_class, levels, criterion, **options)
    assert run["level"] in levels.values and 2 < run["x"] < 8


def test_the_levels_follow_the_data_and_a_step_size_is_never_a_logarithm():
    def inputs(model_class, fidelities, **options):
        X = torch.tensor([[0.5, value] for value in fidelities], dtype=torch.float64)
        dataset = SupervisedDataset(X, X[:, :1], feature_names=["x", "level"], outcome_names=["y"])
        return model_class.construct_inputs(dataset, fidelity_features=[1], **options)

    logged = inputs(AutoregressiveGP, [0, 1], levels=[1, 10, 100], unlinked=[10])
    assert logged["levels"] == [0, 1, 2] and logged["unlinked"] == [1]
    assert inputs(AutoregressiveGP, [1, 10], levels=[1, 10, 100])["levels"] == [1, 10, 100]
    assert inputs(AutoregressiveGP, [0, 3], levels=[1, 10, 100])["levels"] == [1, 10, 100]
    for fidelities, options in (([0, 1], {"levels": [10, 1]}), ([-0.6, -0.3], {})):
        with pytest.raises(ValueError, match="log_scale=False"):
            inputs(AdditiveFidelityGP, fidelities, **options)


EVEN_COST = {"cost": lambda X: torch.ones_like(X[..., 0])}


def two_objectives(limits=()):
    """Least z and most a, which are not in Ax's own order. The thresholds leave x between 5 and 7 of interest."""
    objective = MultiObjective(
        [Objective(metric=Metric("z"), minimize=True), Objective(metric=Metric("a"), minimize=False)]
    )
    thresholds = [
        ObjectiveThreshold(Metric("z"), 7.0, relative=False, op=ComparisonOp.LEQ),
        ObjectiveThreshold(Metric("a"), 5.0, relative=False, op=ComparisonOp.GEQ),
    ]
    return MultiObjectiveOptimizationConfig(
        objective=objective, outcome_constraints=list(limits), objective_thresholds=thresholds
    )


@pytest.mark.parametrize(
    ("criterion", "options", "most", "best"),
    [
        (acq.HypervolumeImprovement, {}, None, 6.0),
        pytest.param(acq.HypervolumeImprovement, {}, 0.0, 5.5, marks=pytest.mark.slow),
        pytest.param(
            acq.MaxRateSUR,
            {**EVEN_COST, "gain_options": {"objective_indices": [1, 0]}},
            None,
            6.0,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_ax_passes_its_objectives_thresholds_and_constraints(criterion, options, most, best):
    """The volume `(7 - x) (x - 5)` is largest at 6, and at 5.5 if x may be no more."""
    metrics, limits = {"z": lambda x: x, "a": lambda x: x}, []
    if most is not None:
        limits = [OutcomeConstraint(metric=Metric("c"), op=ComparisonOp.LEQ, bound=most, relative=False)]
        metrics["c"] = lambda x: (x - 5.5) / 5
    run = generated(two_objectives(limits), metrics, ModelConfig(botorch_model_class=KrigingGP), criterion, **options)
    assert run["x"] == pytest.approx(best, abs=0.25)


def test_a_rate_asks_for_the_order_of_the_objectives():
    metrics, config = {"z": lambda x: x, "a": lambda x: x}, ModelConfig(botorch_model_class=KrigingGP)
    with pytest.raises(ValueError, match="objective_indices"):
        generated(two_objectives(), metrics, config, acq.MaxRateSUR, **EVEN_COST)


def test_a_criterion_for_one_fidelity_names_those_for_several():
    with pytest.raises(UnsupportedError, match="MultiLevelPseudoExpectedImprovement"):
        at_levels(AutoregressiveGP, choice([1, 2]), acq.PseudoExpectedImprovement)


def test_ax_fills_the_gap_in_several_outputs():
    metrics = {"z": lambda x: math.sin(x / 2), "a": lambda x: math.cos(x / 2)}
    run = generated(two_objectives(), metrics, ModelConfig(botorch_model_class=KrigingGP), acq.TotalVarianceSUR)
    assert 3 < run["x"] < 7
