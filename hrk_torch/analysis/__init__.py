"""Sensitivity, propagation, scores, calibration and plots. The plots and the report need the `plot` extra."""

from hrk_torch.analysis.calibration import calibrate
from hrk_torch.analysis.fronts import plot_front
from hrk_torch.analysis.indices import sensitivity
from hrk_torch.analysis.page import report
from hrk_torch.analysis.plots import plot_fit, plot_leave_one_out, plot_progress, plot_sensitivity, plot_slice
from hrk_torch.analysis.propagation import propagate
from hrk_torch.analysis.scores import coverage, interval_score, proper_score, rmse

__all__ = [
    "calibrate",
    "coverage",
    "interval_score",
    "plot_fit",
    "plot_front",
    "plot_leave_one_out",
    "plot_progress",
    "plot_sensitivity",
    "plot_slice",
    "propagate",
    "proper_score",
    "report",
    "rmse",
    "sensitivity",
]
