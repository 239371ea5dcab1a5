"""Pictures of a study. Each function returns a matplotlib figure, and needs the `plot` extra."""

from mfbo.plots.calibration import plot_fit, plot_pairs
from mfbo.plots.costs import plot_pareto, plot_progress, plot_spend
from mfbo.plots.experiments import plot_comparison, plot_curves
from mfbo.plots.outputs import plot_curve, plot_front
from mfbo.plots.page import report
from mfbo.plots.response import (
    plot_contour,
    plot_leave_one_out,
    plot_model,
    plot_probability,
    plot_sensitivity,
    plot_slices,
)

__all__ = [
    "plot_comparison",
    "plot_contour",
    "plot_curve",
    "plot_curves",
    "plot_fit",
    "plot_front",
    "plot_leave_one_out",
    "plot_model",
    "plot_pairs",
    "plot_pareto",
    "plot_probability",
    "plot_progress",
    "plot_sensitivity",
    "plot_slices",
    "plot_spend",
    "report",
]
