"""What a step of lockstep asks of a device, counted on the simulated one. An upload makes the CPU wait too.

python -m benchmarks.launches

To count for another checkout, run this file with that one first on PYTHONPATH.
"""

import inspect
import warnings
from unittest.mock import patch

import torch

import mfbo
from benchmarks.common import table
from benchmarks.yardstick import TWO, bias, response
from mfbo.numerics import devices
from tests.simulated_device import counting, simulated_device

REPETITIONS = 32


def simulator(runs):
    runs = runs.cpu().numpy()
    return torch.as_tensor(response(runs[..., :-1]) + runs[..., -1] * bias(runs[..., :-1]))


def row(label, goal, device):
    options = {"goal": goal, "budget": 8, "repetitions": REPETITIONS, "seed": 0, "device": device}
    inputs = {f"x{i}": (0, 1) for i in range(4)}
    options |= {"progress": False} if "progress" in inspect.signature(mfbo.run_lockstep).parameters else {}
    with counting() as count:
        curves = mfbo.run_lockstep(
            simulator, inputs, TWO, error=lambda model: torch.zeros(model.batch_shape), **options
        )
    steps = curves.cost.shape[1]
    return [type(goal).__name__, label, steps, count.launches // steps, (count.syncs + count.uploads) // steps]


def rows(device):
    yield row("as they are", mfbo.Minimize(), device)
    if hasattr(devices, "SMALL_WORK"):
        with patch.object(devices, "SMALL_WORK", 0):
            yield row("kept on the device", mfbo.Minimize(), device)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    with simulated_device() as device:
        table(["goal", "the models", "steps", "launches a step", "waits a step"], rows(device))
