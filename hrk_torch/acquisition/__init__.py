"""Criteria for `optimize_acqf`, and the rules that pick runs with them."""

from hrk_torch.acquisition import ax  # noqa: F401 (registers the input constructors)
from hrk_torch.acquisition.contours import (
    ContourSUR,
    IntegratedContourUncertainty,
    MaxContourUncertainty,
    MaxEmpiricalError,
    TargetedMSE,
)
from hrk_torch.acquisition.emulation import ALM, IMSPE, sample_by_variance
from hrk_torch.acquisition.horizons import adapt_horizon, allocate_replicates, target_horizon
from hrk_torch.acquisition.improvement import ExpectedImprovement
from hrk_torch.acquisition.lookahead import optimize_with_lookahead

__all__ = [
    "ALM",
    "IMSPE",
    "ContourSUR",
    "ExpectedImprovement",
    "IntegratedContourUncertainty",
    "MaxContourUncertainty",
    "MaxEmpiricalError",
    "TargetedMSE",
    "adapt_horizon",
    "allocate_replicates",
    "optimize_with_lookahead",
    "sample_by_variance",
    "target_horizon",
]
