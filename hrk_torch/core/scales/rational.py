"""The rational scale `1 / (c0 + r(x)'c)`, anchored at the sites."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.intervals import at_sites
from hrk_torch.core.fitting.regression import Rule
from hrk_torch.core.fitting.search import Optimum
from hrk_torch.core.fitting.specification import Fit, Scale
from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.numerics.linalg import TINY, whiten
from hrk_torch.core.numerics.newton import by_autograd, minimize
from hrk_torch.core.posterior.derivatives import Observations
from hrk_torch.core.posterior.prior import RationalDenominator, rational_denominator
from hrk_torch.core.scales.optimal_weights import optimal_weights, weights_of_rows
from hrk_torch.core.scales.rules import normalize_weights, perron_weights
from hrk_torch.core.tuning import PRIORS

STEPS = 60
PATCH_STEPS = 15


@dataclass(frozen=True)
class RuledScale(Scale):
    """A rule gives the weights."""

    weight_rule: Rule = perron_weights

    @property
    def rule(self) -> Rule:
        return self.weight_rule

    def exact_weights(self, deviance: Deviance, ruled: Tensor) -> Tensor:
        """Return the weights for exact runs, given the rule's."""
        return ruled

    def noisy_weights(self, deviance: Deviance, ruled: Tensor) -> Tensor:
        """Return the weights for noisy runs, given the rule's."""
        return ruled

    def fit_exact(self, optimum: Optimum) -> Fit:
        """Algorithm 1 of Wang and Joseph (2025). Refitting the kernel after the weights predicts worse."""
        deviance = optimum.deviance
        assert deviance.ruled_weights is not None
        weights = normalize_weights(deviance.R, self.exact_weights(deviance, deviance.ruled_weights))
        return _with_denominator(optimum, RationalDenominator(deviance.regression.X, weights))

    def fit_noisy(self, optimum: Optimum) -> RationalDenominator:
        deviance = optimum.deviance
        weights = self.noisy_weights(deviance, self.rule(deviance.R, deviance.kriging.factor).weights)
        return RationalDenominator(deviance.regression.X, normalize_weights(deviance.R, weights))


@dataclass(frozen=True)
class FittedScale(RuledScale):
    """The rule's weights are only a start. They are then fitted, drawn towards a constant scale by `shrinkage`."""

    shrinkage: float = 1.0

    def parameters(self, denominator: RationalDenominator | None) -> Tensor:
        """Count the weights that matter, each as a half: it is shrunk, and can move only one way."""
        assert denominator is not None
        weights = denominator.weights[:, 1:]
        return weights.sum(-1).square() / weights.square().sum(-1).clamp_min(1e-300) / 2

    def on_patches(self, denominator: RationalDenominator, patches: Optimum) -> list[RationalDenominator]:
        """The anchors may be too far apart to tell of the scale, or too few to show it through the noise."""
        weights = denominator.weights
        regression = patches.deviance.regression
        flat = replace(denominator, weights=pad(TINY * weights[:, 1:], (1, 0), value=1.0))
        if regression.diagonal.is_exact:
            return [denominator, flat]
        to_anchors = patches.kernel(regression.X.flatten(0, 1)[None], denominator.anchors)
        weights = self._descend(patches.deviance, to_anchors, weights, PATCH_STEPS)
        return [replace(denominator, weights=normalize_weights(to_anchors, weights))]

    def exact_weights(self, deviance: Deviance, ruled: Tensor) -> Tensor:
        fitted = optimal_weights(deviance.R, deviance.kriging.factor, deviance.kriging.departure, self.shrinkage)
        return torch.where(deviance.is_explained[:, None], ruled, fitted)

    def fit_with_derivatives(self, observations: Observations, kriging: Kriging) -> RationalDenominator:
        """By the product rule a derivative of Z is linear in the weights too, so the problem stays convex."""
        X = observations.X
        site = observations.derivatives.site
        R = observations.kernel(X, X)
        Rt = pad(R, (1, 0), value=1.0)
        rows = torch.cat([Rt[:, site], Rt], -2)
        columns = kriging.departure[..., None] * rows
        at_site = kriging.departure[:, len(site) + site, None]
        columns[:, : len(site), 1:] += at_site * observations.cross(X).mT
        # The derivatives at a site say much the same of its scale, so the shrinkage grows with their number.
        shrinkage = self.shrinkage * rows.shape[-2] / X.shape[-2]
        weights = weights_of_rows(whiten(kriging.factor, columns), rows, shrinkage)
        return RationalDenominator(X, normalize_weights(R, weights))

    def noisy_weights(self, deviance: Deviance, ruled: Tensor) -> Tensor:
        return self._descend(deviance, deviance.R, ruled, STEPS)

    def _descend(self, deviance: Deviance, to_anchors: Tensor, weights: Tensor, steps: int) -> Tensor:
        """Fit the log weights and g together. With noise the problem is not convex, since K depends on the scale."""
        regression = deviance.regression
        first = (weights[:, 1:] / weights[:, :1]).clamp_min(1e-12).log()

        def unpack(x: Tensor) -> Tensor:
            return pad(x[:, :-1], (1, 0)).exp()

        def loss(x: Tensor, members: Tensor) -> Tensor:
            R = deviance.R[members if len(first) > 1 else ...]
            r = to_anchors[members]
            d = rational_denominator(r, normalize_weights(r, unpack(x))).view(R.shape[:-1])
            penalty = self.shrinkage * PRIORS.weights * x[:, :-1].exp().square().sum(-1)
            return Deviance(replace(regression.select(members), denominator=d), R, x[:, -1]).loss + penalty

        lower, _, upper = (bound[: len(first)] for bound in regression.diagonal.log_range(regression.y))
        reach = (12.0 * ~deviance.is_explained)[:, None].to(first)
        bounds = torch.cat([first - reach, lower], -1), torch.cat([first + reach, upper], -1)
        start = torch.cat([first, deviance.ratio.log()[:, None]], -1)
        return unpack(minimize(by_autograd(loss), start, *bounds, regression.diagonal.tolerance(1) / 10, steps))


@dataclass(frozen=True)
class HeldScale(Scale):
    """The anchors and the weights are given."""

    denominator: RationalDenominator

    is_held = True

    def fit_exact(self, optimum: Optimum) -> Fit:
        return _with_denominator(optimum, self.denominator)

    def fit_noisy(self, optimum: Optimum) -> RationalDenominator:
        return self.denominator

    def fit_with_derivatives(self, observations: Observations, kriging: Kriging) -> RationalDenominator:
        return self.denominator


def _with_denominator(optimum: Optimum, denominator: RationalDenominator) -> Fit:
    deviance = optimum.deviance
    regression = optimum.deviance.regression
    kriging = Kriging(deviance.kriging.factor, at_sites(denominator, optimum), regression.basis, regression.y)
    variance = kriging.sum_of_squares / deviance.degrees
    return Fit(optimum.kernel, variance, deviance.ratio, kriging.coefficients, denominator)
