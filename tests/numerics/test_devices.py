"""A device is tried before any run is paid for, and its own faults do no harm."""

import pytest
import torch

import mfbo
from mfbo.acquisition import VarianceSUR
from mfbo.models import KrigingGP
from mfbo.models.moments import moments
from mfbo.numerics.devices import working_device
from mfbo.numerics.linalg import cholesky_with_nugget
from mfbo.numerics.resampling import lower_median, running_sum
from mfbo.numerics.screening import screened
from tests import simulated_device
from tests.support import DEVICE, SIMULATED, build, close, off_the_cpu, points, rand, tensor


def study(**options):
    return mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=5, seed=0, **options)


@pytest.mark.parametrize("device", ["mps", "cuda:77", "meta", "xpu:77", "gpu"])
def test_a_device_that_cannot_do_the_work_is_refused_before_a_study_is_stored(tmp_path, device):
    with pytest.raises(ValueError, match=f"device='{device}' cannot be used: ."):
        study(device=device, path=tmp_path / "s.db")
    assert list(tmp_path.iterdir()) == []


def test_a_default_device_that_is_full_gives_way_to_the_cpu(monkeypatch):
    def full(*_, **__):
        raise torch.OutOfMemoryError("CUDA out of memory.\nMore advice.")

    with monkeypatch.context() as patch:
        patch.setattr(torch.cuda, "is_available", lambda: True)
        patch.setattr(torch, "eye", full)
        with pytest.warns(RuntimeWarning, match="on the CPU, because CUDA cannot be used: CUDA out of memory.$"):
            fallen_back = study()
        with pytest.raises(ValueError, match="out of memory"):
            study(device="cuda")
    fallen_back.run(lambda x: x, progress=False)
    assert fallen_back.model.bounds.is_cpu


@off_the_cpu
@pytest.mark.skipif(not SIMULATED, reason="Only the simulated device can be broken.")
@pytest.mark.parametrize("name", ["exp2", "special_erfcx", "special_ndtri", "special_log_ndtr", "sinh", "prod"])
def test_a_device_whose_compiler_is_broken_is_refused_before_any_run(name, monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("nvrtc: error: failed to open libnvrtc-builtins.so")

    assert working_device(DEVICE) == DEVICE
    monkeypatch.setitem(simulated_device.REFUSALS, name, broken)
    with pytest.raises(ValueError, match="cannot be used: nvrtc"):
        study(device=DEVICE)


@off_the_cpu
def test_a_factor_with_nan_has_failed_whatever_the_solver_reports(monkeypatch):
    solver = torch.linalg.cholesky_ex

    def silent(matrix):
        factor, info = solver(matrix)
        factor[..., -1, -1] = factor[..., -1, -1].masked_fill(info != 0, torch.nan)
        return factor, 0 * info

    monkeypatch.setattr(torch.linalg, "cholesky_ex", silent)
    matrix, noise = tensor([[[1, 0], [0, 1]], [[1, 1 + 5e-9], [1 + 5e-9, 1]]]), tensor([0, 0])
    factor, nugget = cholesky_with_nugget(matrix, noise)
    assert factor.isfinite().all()
    close(nugget, [1e-12, 1e-8])
    assert cholesky_with_nugget(matrix, noise, patient=False).factor[1].isnan().all()


@off_the_cpu
def test_nothing_is_screened_where_products_may_be_in_tf32():
    gain, X, sizes = VarianceSUR(build("kriging"), points("kriging", 9)), points("kriging", 300, 1, seed=2), []

    def score(X):
        sizes.append(len(X))
        return gain(X)

    screened(score, X)
    assert len(sizes) == 2
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        assert screened(score, X).equal(gain(X)) and sizes[2:] == [300]
    finally:
        torch.backends.cuda.matmul.allow_tf32 = False


@off_the_cpu
def test_a_block_of_points_is_sized_by_the_runs(monkeypatch):
    X, sizes = rand(1024, 2), []
    model = KrigingGP(X, X[:, :1], 0 * X[:, :1] + 0.01)
    at_once = model.belief().moments
    monkeypatch.setattr(model.belief(), "moments", lambda block: sizes.append(len(block)) or at_once(block))
    monkeypatch.setattr("mfbo.numerics.devices._device_entries", lambda _: 1024 * 100)
    moments(model, rand(250, 2, seed=1))
    assert sizes == [100, 100, 50]


@pytest.mark.parametrize("length", [0, 1, 2, 7, 8, 33])
def test_running_sums_and_medians_are_torchs(length):
    values = rand(3, length, 2)
    close(running_sum(values, dim=-2), values.cpu().cumsum(dim=-2), rtol=1e-14)
    if length:
        assert lower_median(values, dim=1).cpu().equal(values.cpu().median(dim=1).values)


@pytest.mark.skipif(not SIMULATED, reason="It is about the simulated device.")
@pytest.mark.parametrize(
    "varying",
    [
        lambda x, twice: x.cumsum(dim=0),
        lambda x, twice: x.median(dim=0),
        lambda x, twice: x.nanmedian(dim=0),
        lambda x, twice: twice.bincount(x),
        lambda x, twice: x.index_add(0, twice, x),
        lambda x, twice: x.scatter_reduce(0, twice, x, "sum"),
        lambda x, twice: x.scatter(0, twice, x),
        lambda x, twice: x.index_copy(0, twice, x),
        lambda x, twice: x.index_put((twice,), x),
        lambda x, twice: x.scatter_add(0, twice, x),
    ],
)
def test_the_simulated_device_refuses_what_varies_on_cuda(varying):
    with pytest.raises(RuntimeError, match="not deterministic"):
        varying(rand(3), tensor([0, 0, 1]).long())
