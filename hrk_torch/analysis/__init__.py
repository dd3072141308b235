"""Scores, calibration and plots. The plots need the `plot` extra."""

from hrk_torch.analysis.calibration import calibrate
from hrk_torch.analysis.plots import plot_fit, plot_leave_one_out, plot_progress, plot_slice
from hrk_torch.analysis.scores import coverage, interval_score, proper_score, rmse

__all__ = [
    "calibrate",
    "coverage",
    "interval_score",
    "plot_fit",
    "plot_leave_one_out",
    "plot_progress",
    "plot_slice",
    "proper_score",
    "rmse",
]
