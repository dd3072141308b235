"""Finding a few runs that contradict all the others, as a typing error or a crashed solver would."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.regression import PenalizedRoughness, Regression
from hrk_torch.core.fitting.search import NewtonSearch, Optimum, RatioSearch, Search, Start
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.numerics.linalg import TINY, add_diagonal, cholesky_or_nan, diagonal, whiten_rows
from hrk_torch.core.posterior.prior import Correlator, Prior
from hrk_torch.core.runs import MISSING, Sites
from hrk_torch.core.tuning import EMBEDDINGS, SUSPECTS


class Suspect(NamedTuple):
    """A site of one member of the flattened batch, and the response that the other sites predict there."""

    member: int
    site: int
    expected: float


def find_suspects(prior: Prior, sites: Sites) -> list[Suspect]:
    """Return the sites that hold most of a stationary fit's misfit, if the rest are far smoother without them."""
    n, d = sites.X.shape[-2:]
    most = min(SUSPECTS.most, sites.y.shape[-1] // SUSPECTS.sites_for_each)
    if not most:
        return []
    added = prior.jitter[..., None] + sites.variance / prior.variance[..., None]
    R = prior.kernel(sites.X, sites.X).expand(*sites.y.shape, n)
    factor = cholesky_or_nan(add_diagonal(R, added)).reshape(-1, n, n)
    R = R.reshape(-1, n, n)
    X = sites.X.expand(*sites.y.shape, d).reshape(-1, n, d)
    y = sites.y.reshape(-1, n)
    kriging = Kriging(factor, torch.ones_like(y), prior.trend(X), y)
    precision = kriging.precision()
    errors = kriging.alpha / diagonal(precision)

    # Delete the worst site in turn. Its part in the misfit is its squared standardised error.
    alpha = kriging.alpha
    deleted = []
    for _ in range(most):
        share, site = (alpha.square() / diagonal(precision).clamp_min(TINY)).max(-1, keepdim=True)
        column = precision.take_along_dim(site[..., None], -1)
        pivot = column[..., 0].gather(-1, site)
        alpha = (alpha - column[..., 0] * alpha.gather(-1, site) / pivot).scatter(-1, site, 0.0)
        precision.baddbmm_(column, column.mT / pivot[..., None], alpha=-1)
        deleted.append((site, share / (kriging.sum_of_squares[:, None] + TINY)))
    order, share = (torch.cat(parts, -1) for parts in zip(*deleted, strict=True))
    stands_out = share > SUSPECTS.own_share
    is_out = torch.zeros_like(y, dtype=torch.bool).scatter(-1, order, stands_out)
    members = ((share * stands_out).sum(-1) > SUSPECTS.share).nonzero()[:, 0]
    if not len(members):
        return []
    without = Regression(X, y, kriging.basis, _SomeLeftOut(is_out=is_out)).select(members)
    search: Search = NewtonSearch(Family(CORRELATIONS["blend"]))
    if not isinstance(prior.kernel, Stationary) or d >= EMBEDDINGS.least_inputs:
        search = partial(_with_held_correlations, prior.kernel, R[members])
    is_confirmed, expected = _confirm(without, search, is_out[members], errors[members])
    rows, found = is_confirmed.nonzero().unbind(-1)
    return list(map(Suspect, members[rows].tolist(), found.tolist(), expected[rows, found].tolist()))


@dataclass(frozen=True, kw_only=True)
class _SomeLeftOut(PenalizedRoughness):
    """Gives the `batch x n` sites in a mask so much variance that they tell nothing. Each member has its own."""

    is_out: Tensor

    def terms(self, ratio: Tensor, denominator: Tensor) -> tuple[Tensor, Tensor]:
        return ratio, self.is_out.to(ratio) * MISSING

    def at(self, sites: Callable[[Tensor], Tensor], share: float) -> Self:
        return replace(super().at(sites, share), is_out=sites(self.is_out))


def _with_held_correlations(kernel: Correlator, R: Tensor, regression: Regression, start: Start | None) -> Optimum:
    """Fit g alone, under a kernel of the user's own or on an embedding."""
    first = regression.diagonal.log_range(regression.y)[1][:, 0]
    return RatioSearch(Optimum(kernel, Deviance(regression, R, first), torch.zeros_like(first)))(regression, start)


def _confirm(regression: Regression, search: Search, is_out: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """Fit each member without its suspects. Return which are confirmed, and what the others predict at each site."""
    deviance = search(regression, None).deviance
    kriging = deviance.kriging
    y = regression.y
    errors_without = kriging.alpha / kriging.precision_diagonal()
    before = errors.masked_fill(is_out, 0.0).norm(dim=-1)
    after = errors_without.masked_fill(is_out, 0.0).norm(dim=-1)
    has_improved = before > SUSPECTS.improvement * after

    explained = whiten_rows(kriging.factor, deviance.R)
    expected = kriging.predict(explained, torch.ones_like(y), regression.basis).universal()[0]
    variance = deviance.squares / (deviance.degrees - is_out.sum(-1)).clamp_min(1)
    unexplained = (1 + deviance.ratio[:, None] - explained.square().sum(-1)).clamp_min(0)
    is_far = (y - expected).abs() > SUSPECTS.distance * (variance[:, None] * unexplained).sqrt()
    return is_out & is_far & has_improved[:, None], expected
