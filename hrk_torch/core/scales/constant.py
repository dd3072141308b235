"""The scale of a stationary process."""

from hrk_torch.core.fitting.search import Optimum
from hrk_torch.core.fitting.specification import Fit, Scale


class ConstantScale(Scale):
    """The same everywhere."""

    def fit_exact(self, optimum: Optimum) -> Fit:
        deviance = optimum.deviance
        return Fit(optimum.kernel, deviance.variance, deviance.ratio, deviance.kriging.coefficients)
