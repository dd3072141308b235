"""Student's t distribution, differentiable and accurate in the tails. An infinite `df` is the normal."""

import math
from typing import Any

import torch
from scipy import special
from torch import Tensor


def _through_scipy(function: Any, first: float, values: Tensor) -> Tensor:
    # torch has no incomplete beta function and no inverse incomplete gamma function.
    return torch.as_tensor(function(first, values.detach().cpu().numpy()), device=values.device)


def log_density(z: Tensor, df: float) -> Tensor:
    """Return the log density at z."""
    if math.isinf(df):
        return -(z * z + math.log(2 * math.pi)) / 2
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    return constant - (df + 1) / 2 * torch.log1p(z * z / df)


def _log_mills(z: Tensor, df: float) -> Tensor:
    """Return the log of the probability below z over the density at z, for z far in the lower tail."""
    far = z.clamp_max(-30.0)
    leading = 1 / -far if math.isinf(df) else (df + far * far) / (df * -far)
    return (leading * (1 - 1 / ((1 + 2 / df) * far * far))).log()


def _in_tail(z: Tensor, value: Tensor, df: float) -> Tensor:
    return z < -1e3 if math.isinf(df) else value < math.log(1e-280)


class _LogCDF(torch.autograd.Function):
    """Its derivative is written in its own result, so that higher derivatives are right too."""

    generate_vmap_rule = True

    @staticmethod
    def forward(z: Tensor, df: float) -> Tensor:
        if math.isinf(df):
            return torch.special.log_ndtr(z)
        value = _through_scipy(special.stdtr, df, z).log()
        return torch.where(_in_tail(z, value, df), log_density(z, df) + _log_mills(z, df), value)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, float], output: Tensor) -> None:
        ctx.df = inputs[1]
        ctx.save_for_backward(inputs[0], output)
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def jvp(ctx: Any, change: Tensor, _: None = None) -> Tensor:
        z, value = ctx.saved_tensors
        df = ctx.df
        return change * torch.where(_in_tail(z, value, df), -_log_mills(z, df), log_density(z, df) - value).exp()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _LogCDF.jvp(ctx, gradient), None


def log_cdf(z: Tensor, df: float) -> Tensor:
    """Return the log probability below z."""
    value: Tensor = _LogCDF.apply(z, df)
    return value


def log_improvement(z: Tensor, df: float) -> Tensor:
    """Return the log expected improvement at the standardised gain z (Binois and Gramacy 2021, appendix A).

    For the normal it is `E[max(z - T, 0)]`. The paper's t form is `2 density(z) / (df - 1)` below that.
    """
    near = z.clamp_min(-1.0)
    far = z.clamp(-1e4, -1.0)

    def moment(z: Tensor) -> Tensor:
        return torch.ones_like(z) if math.isinf(df) else 1 + (z * z - 1) / (df - 1)

    if math.isinf(df):
        mills = math.sqrt(math.pi / 2) * torch.special.erfcx(-far / math.sqrt(2))
    else:
        mills = (log_cdf(far, df) - log_density(far, df)).exp()
    direct = (near * log_cdf(near, df).exp() + moment(near) * log_density(near, df).exp()).log()
    return torch.where(z > -1, direct, log_density(z, df) + (moment(far) + far * mills).log())


def unit_quantile(probability: float, df: float) -> float:
    """Return a quantile of the distribution rescaled to unit variance."""
    if math.isinf(df):
        return float(special.ndtri(probability))
    return float(special.stdtrit(df, probability)) * math.sqrt((df - 2) / df)


def radius(normals: Tensor, df: float) -> Tensor:
    """Turn standard normal draws into the factors that make a Gaussian vector a t vector of equal covariance."""
    chi_square = 2 * _through_scipy(special.gammaincinv, df / 2, torch.special.ndtr(normals.clamp(-8, 8)))
    return ((df - 2) / chi_square).sqrt()
