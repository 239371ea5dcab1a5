import math

import pytest

import mfbo


def simulator(x, y, level):
    return math.sin(5 * x) * y + level * (x - y) ** 2


def study(budget, **options):
    fidelity = mfbo.Levels("level", [0, 1], [1e-4, 1])
    return mfbo.Study(
        {"x": (0, 1), "y": (0, 1)}, fidelity, goal=mfbo.Emulate(), budget=budget, seed=0, inference="map", **options
    )


def test_nearly_free_runs_come_in_blocks_and_stop(tmp_path):
    own = study(7.9, path=tmp_path / "study")
    result = own.run(simulator, progress=False)
    assert 100 < result.spend[0][0] < 2000
    assert result.spend[1][0] == 7
    assert result.details["unspent"] == pytest.approx(own.budget - own.spent)
    assert "left unspent" in mfbo.Study.load(tmp_path / "study").result().message


def test_ask_gives_no_more_than_it_is_asked_for():
    own = study(12, initial=[6, 3])
    for count in (9, 1, 5):
        trials = own.ask(count)
        assert len(trials) == count
        for trial in trials:
            own.tell(trial, simulator(**trial.params))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_failures_within_a_block_do_not_stop_the_study():
    own = study(8)
    own.run(lambda x, y, level: math.nan if x > 0.6 and not level else simulator(x, y, level), progress=False)
    assert not [trial for trial in own.trials if trial.state == "pending"]
    assert own.spent > 7


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_after_a_block_on_a_coarse_mesh_the_interval_holds_the_exact_solution(seed):
    """The fit may take part of the response for the mesh's error, and must then say that it is unsure."""

    def meshed(x, y, h):
        return math.sin(6 * x) + math.cos(9 * y) * x + h * h * (1 + x)

    fidelity = mfbo.Discretization("h", [0.4, 0.1, 0.05], [2e-4, 0.3, 1], target=0)
    own = mfbo.Study({"x": (0, 1), "y": (0, 1)}, fidelity, goal=mfbo.Estimate("mean(value)"), budget=4.2, seed=seed)
    exact = (1 - math.cos(6)) / 6 + math.sin(9) / 18
    lower, upper = own.run(meshed, progress=False).interval
    assert lower < exact < upper
