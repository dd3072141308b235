"""Heteroskedastic rational kriging and its relatives, for GPyTorch and BoTorch."""

from importlib.metadata import version

from hrk_torch import analysis, designs, modules, problems
from hrk_torch.acquisition import (
    ALM,
    IMSPE,
    ContourSUR,
    ExpectedImprovement,
    IntegratedContourUncertainty,
    MaxContourUncertainty,
    MaxEmpiricalError,
    TargetedMSE,
    optimize_with_lookahead,
)
from hrk_torch.campaign import Campaign
from hrk_torch.models.files.loading import load
from hrk_torch.models.kriging import (
    HRK,
    GeneralizedRationalKriging,
    HeteroskedasticRationalKriging,
    LimitKriging,
    OrdinaryKriging,
    RationalKriging,
)
from hrk_torch.models.noisy import HetGP, HetTP, HomGP, HomTP
from hrk_torch.models.shp import SHP

__version__ = version("hrk_torch")

__all__ = [
    "ALM",
    "HRK",
    "IMSPE",
    "SHP",
    "Campaign",
    "ContourSUR",
    "ExpectedImprovement",
    "GeneralizedRationalKriging",
    "HetGP",
    "HetTP",
    "HeteroskedasticRationalKriging",
    "HomGP",
    "HomTP",
    "IntegratedContourUncertainty",
    "LimitKriging",
    "MaxContourUncertainty",
    "MaxEmpiricalError",
    "OrdinaryKriging",
    "RationalKriging",
    "TargetedMSE",
    "analysis",
    "designs",
    "load",
    "modules",
    "optimize_with_lookahead",
    "problems",
]
