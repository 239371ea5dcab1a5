"""A formula on arrays, with its gradient by hand, as a differentiable function of tensors."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mfbo.numerics.arrays import Array, as_array, as_tensor
from mfbo.numerics.threads import array_work

Pull = Callable[[Sequence[Array | None], Sequence[bool]], Sequence[Array | None]]
"""From the gradients in the outputs, and which inputs want one, to the gradients in the inputs. `None` is zero."""

Formula = Callable[..., tuple[Sequence[Array], Pull]]
"""From the inputs' arrays to the outputs', and the way back."""

Twin = Callable[..., Sequence[Tensor]]
"""The same function in torch's operators. It leaves out any outputs that have no gradient."""

Sloped = tuple[Array, Callable[[], Sequence[Array]]]
"""A value, and a way to its partial derivatives."""


def needs_gradient(*inputs: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)


def by_hand(formula: Formula, twin: Twin, *inputs: Tensor, constants: int = 0) -> Sequence[Tensor]:
    """The formula's outputs. Their second derivatives come from the twin. The last `constants` have no gradient."""
    if needs_gradient(*inputs):
        outputs: Sequence[Tensor] = _ByHand.apply(formula, twin, *inputs)
        return [*outputs[:-constants], *(output.detach() for output in outputs[-constants:])] if constants else outputs
    with array_work():
        return [as_tensor(array) for array in formula(*map(as_array, inputs))[0]]


def pointwise(formula: Callable[..., Sloped], *inputs: Tensor) -> Tensor:
    """The value of a formula on arrays. It has no second derivative.

    The value broadcasts against each partial derivative, and so does the input that this belongs to.
    """
    if needs_gradient(*inputs):
        value: Tensor = _Pointwise.apply(formula, *inputs)
        return value
    with array_work():
        return as_tensor(formula(*map(as_array, inputs))[0])


class _Pointwise(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, formula: Callable[..., Sloped], *inputs: Tensor) -> Tensor:
        with array_work():
            value, partials = formula(*map(as_array, inputs))
            ctx.partials = [
                as_tensor(own) if is_wanted else None
                for own, is_wanted in zip(partials(), ctx.needs_input_grad[1:], strict=True)
            ]
        return as_tensor(value)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return None, *(None if own is None else grads[0] * own for own in ctx.partials)


class _ByHand(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, formula: Formula, twin: Twin, *inputs: Tensor) -> tuple[Tensor, ...]:
        with array_work():
            outputs, ctx.pull = formula(*map(as_array, inputs))
        ctx.twin = twin
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(map(as_tensor, outputs))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs, wanted = ctx.saved_tensors, ctx.needs_input_grad[2:]
        if all(grad is None for grad in grads):
            return (None,) * (2 + len(inputs))
        arrays = None if torch.is_grad_enabled() else _arrays(grads)
        if arrays is None:
            return None, None, *_by_autograd(ctx.twin, inputs, wanted, grads)
        with array_work():
            gradients = ctx.pull(arrays, wanted)
        return None, None, *(None if array is None else as_tensor(array) for array in gradients)


def _arrays(grads: Sequence[Tensor | None]) -> list[Array | None] | None:
    try:
        return [None if grad is None else as_array(grad) for grad in grads]
    except RuntimeError:  # With `is_grads_batched` they have no memory of their own.
        return None


def _by_autograd(
    twin: Twin, inputs: Sequence[Tensor], wanted: Sequence[bool], grads: Sequence[Tensor | None]
) -> list[Tensor | None]:
    is_differentiable = torch.is_grad_enabled()
    with torch.enable_grad():
        # One input may be, or depend on, another. Views of them are apart.
        inputs = [tensor.view_as(tensor) for tensor in inputs]
        pairs = zip(twin(*inputs), grads, strict=False)
        used = [(out.expand_as(grad), grad) for out, grad in pairs if grad is not None and out.requires_grad]
    if not used:
        return [None] * len(inputs)
    outputs, weights = zip(*used, strict=True)
    own = [tensor for tensor, is_wanted in zip(inputs, wanted, strict=True) if is_wanted]
    found = iter(torch.autograd.grad(outputs, own, weights, create_graph=is_differentiable, allow_unused=True))
    return [next(found) if is_wanted else None for is_wanted in wanted]
