"""Sensitivity, propagation, inference, scores and plots. The plots and the report need the `plot` extra."""

from hrk_torch.analysis.calibration import calibrate
from hrk_torch.analysis.design.answer import optimize
from hrk_torch.analysis.fronts import plot_front
from hrk_torch.analysis.indices import sensitivity
from hrk_torch.analysis.inference.pictures import plot_posterior
from hrk_torch.analysis.inference.posterior import infer
from hrk_torch.analysis.plots import plot_fit, plot_leave_one_out, plot_progress, plot_sensitivity, plot_slice
from hrk_torch.analysis.propagation import propagate
from hrk_torch.analysis.reports.reporting import report
from hrk_torch.analysis.scores import coverage, interval_score, proper_score, rmse

__all__ = [
    "calibrate",
    "coverage",
    "infer",
    "interval_score",
    "optimize",
    "plot_fit",
    "plot_front",
    "plot_leave_one_out",
    "plot_posterior",
    "plot_progress",
    "plot_sensitivity",
    "plot_slice",
    "propagate",
    "proper_score",
    "report",
    "rmse",
    "sensitivity",
]
