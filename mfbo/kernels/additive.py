"""The additive kernel of Tuo, Wu and Yu (2014)."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo.kernels.binding import BindingKernel, Covariance, Values, bind, current, log_scale
from mfbo.space.columns import split_fidelity


class AdditiveFidelityKernel(BindingKernel):
    """`k_ideal(u, u') + (min(h, h') / reference_step)^power k_error(u, u')` (Stroh et al., eqs. 2 to 4).

    Args:
        ideal_kernel: The covariance of the exact solution.
        error_kernel: The covariance of the numerical error at the reference step.
            Both see the inputs without the fidelity column.
        fidelity_dim: The column that holds the step size h.
        reference_step: A number, or one for each batch entry.

    Attributes:
        power: The paper's L, twice the order of convergence. Initially 2.
    """

    reference_step: Tensor

    def __init__(
        self, ideal_kernel: Kernel, error_kernel: Kernel, fidelity_dim: int = -1, *, reference_step: float | Tensor = 1.0
    ) -> None:
        super().__init__(batch_shape=torch.broadcast_shapes(ideal_kernel.batch_shape, error_kernel.batch_shape))
        self.ideal_kernel = ideal_kernel
        self.error_kernel = error_kernel
        self.fidelity_dim = fidelity_dim
        self.register_buffer("reference_step", torch.as_tensor(reference_step, dtype=torch.float64))
        self.register_parameter("raw_power", torch.nn.Parameter(torch.zeros(*self.batch_shape, 1, dtype=torch.float64)))
        self.register_constraint("raw_power", log_scale())
        self.power = 2.0

    @property
    def power(self) -> Tensor:
        return current(self, "raw_power")

    @power.setter
    def power(self, value: float | Tensor) -> None:
        self.initialize(raw_power=torch.as_tensor(value, dtype=self.raw_power.dtype).to(self.raw_power).log())

    def _bind(self, values: Values) -> Covariance:
        ideal, error = bind(self.ideal_kernel, values), bind(self.error_kernel, values)
        power = values(self, "raw_power")
        reference = self.reference_step.to(power, copy=True).unsqueeze(-1)

        def split(X: Tensor) -> tuple[Tensor, Tensor]:
            inputs, step = split_fidelity(X, self.fidelity_dim)
            # Zero is kept out of the power, whose gradient there is not finite.
            return inputs, (torch.where(step > 0, step / reference, 1.0) ** power) * (step > 0)

        def cross(x1: Tensor, x2: Tensor) -> Tensor:
            u1, size1 = split(x1)
            u2, size2 = (u1, size1) if x1 is x2 else split(x2)
            shared = torch.minimum(size1.unsqueeze(-1), size2.unsqueeze(-2))
            return torch.addcmul(ideal.cross(u1, u2), shared, error.cross(u1, u2))

        def diagonal(x: Tensor) -> Tensor:
            inputs, size = split(x)
            return ideal.diagonal(inputs) + size * error.diagonal(inputs)

        return Covariance(cross, diagonal)
