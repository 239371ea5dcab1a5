"""A criterion of your own against mfbo's default and BoTorch's methods. It takes hours, mostly for MF-KG."""

from botorch.models.model import Model
from botorch.test_functions.multi_fidelity import AugmentedBranin, AugmentedHartmann

import mfbo
from mfbo.acquisition import KnowledgeGradientSUR, MaxRateSUR
from mfbo.problems import from_botorch


def mine(model: Model, step: mfbo.Step) -> MaxRateSUR:
    """The knowledge gradient among the inputs that have been run, per unit of cost."""
    targets = step.X.clone()
    targets[..., -1] = 1
    return MaxRateSUR(KnowledgeGradientSUR(model, targets, maximize=False, own_target=True), step.cost)


share = mfbo.Fraction("s", costs=lambda s: 0.25 + 0.75 * s)
problems = {"Branin": from_botorch(AugmentedBranin(), share), "Hartmann": from_botorch(AugmentedHartmann(), share)}
methods = {"mine": {"acquisition": mine}} | {name: name for name in ("default", "log-ei", "mf-kg", "mf-gibbon")}
found = mfbo.compare(problems, methods, goal=mfbo.Minimize(), budget=10, repetitions=3, seed=0, path="comparison.json")
print(found)
mfbo.plots.plot_comparison(found).savefig("comparison.pdf")
