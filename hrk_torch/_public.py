"""The names of `hrk_torch`, which imports them on first use."""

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
from hrk_torch.emulator import Emulator
from hrk_torch.inputs.runs.outputs import Output
from hrk_torch.inputs.spaces.kinds import Categorical, Fidelity, Integer, Real
from hrk_torch.loading import load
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
from hrk_torch.study import run_study

__all__ = [
    "ALM",
    "HRK",
    "IMSPE",
    "SHP",
    "Campaign",
    "Categorical",
    "ContourSUR",
    "Emulator",
    "ExpectedImprovement",
    "Fidelity",
    "GeneralizedRationalKriging",
    "HetGP",
    "HetTP",
    "HeteroskedasticRationalKriging",
    "HomGP",
    "HomTP",
    "Integer",
    "IntegratedContourUncertainty",
    "LimitKriging",
    "MaxContourUncertainty",
    "MaxEmpiricalError",
    "OrdinaryKriging",
    "Output",
    "RationalKriging",
    "Real",
    "TargetedMSE",
    "analysis",
    "designs",
    "load",
    "modules",
    "optimize_with_lookahead",
    "problems",
    "run_study",
]
