"""Staying out of where the simulator fails."""

from dataclasses import replace

from torch import Tensor

from mfbo.planning.situation import Situation
from mfbo.policies.policy import Wrapper


class AvoidingFailures(Wrapper):
    """A run costs its expected number of tries, and none is made where it is likelier to fail than to finish.

    The response is never learned where runs fail, so the gain there stays large. Only a wall keeps a study out.
    """

    def propose(self, situation: Situation, n: int) -> Tensor:
        if (failures := situation.failures) is not None:
            situation = replace(situation, avoided=failures).preferring(lambda X, _: failures.allowed(X))
        return self.inner.propose(situation, n)
