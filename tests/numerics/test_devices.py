"""A device is tried before any run is paid for."""

import pytest
import torch

import mfbo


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
