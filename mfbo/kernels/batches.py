"""A user's kernel with a copy of its parameters for each model of a batch."""

import copy

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

_PROBES, _APART = 2, 0.3  # The models of a trial batch, and how far apart their raw parameters are.


def batched(kernel: Kernel, size: int) -> Kernel:
    """GPyTorch's `expand_batch` would expand the buffers too, and leave the copies sharing their memory."""
    batch = copy.deepcopy(kernel)
    for parameter in batch.parameters():
        parameter.data = parameter.data.expand(size, *parameter.shape).clone()
    for part in batch.modules():
        if isinstance(part, Kernel):
            part.batch_shape = torch.Size([size])
    return batch


@torch.no_grad()
def takes_a_batch(kernel: Kernel, X: Tensor) -> bool:
    """Whether the batched kernel gives each model what its own kernel would, at these `n x d` points."""
    try:
        kernel = copy.deepcopy(kernel).to(X)
        batch, singles = batched(kernel, _PROBES), [copy.deepcopy(kernel) for _ in range(_PROBES)]
        for row, single in enumerate(singles):
            for own, stacked in zip(single.parameters(), batch.parameters(), strict=True):
                stacked[row] = own.add_(_APART * row)
        expected = torch.stack([single(X).to_dense() for single in singles])
        found = batch(X.expand(_PROBES, -1, -1)).to_dense()
    except Exception:  # A kernel that was written for one model may fail in any way.
        return False
    return found.shape == expected.shape and torch.allclose(found, expected)
