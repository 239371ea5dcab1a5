"""A simulator with no fidelity to choose."""

from mfbo.models import KrigingGP
from mfbo.space.fidelity import Fidelity


class SingleFidelity(Fidelity):
    """It has no column, and each run costs one."""

    model_class = KrigingGP

    @property
    def names(self) -> list[str]:
        return []

    def cost(self, code: float) -> float:
        return 1.0
