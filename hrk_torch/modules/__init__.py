"""GPyTorch parts, for use in your own `ExactGP` or as the `covar_module` of a `SingleTaskGP`."""

from hrk_torch.modules.features import FeatureKernel
from hrk_torch.modules.kernels import BlendKernel, CorrelationKernel, TanimotoKernel
from hrk_torch.modules.noise import LatentNoise
from hrk_torch.modules.rational import RationalKernel, RationalMean, RationalScale

__all__ = [
    "BlendKernel",
    "CorrelationKernel",
    "FeatureKernel",
    "LatentNoise",
    "RationalKernel",
    "RationalMean",
    "RationalScale",
    "TanimotoKernel",
]
