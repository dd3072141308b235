"""Finding a few runs that contradict all the others, as a typing error or a crashed solver would."""

from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.fitting.regression import DoubtedRoughness, Regression
from hrk_torch.core.fitting.search import NewtonSearch
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.numerics.linalg import TINY, add_diagonal, cholesky_or_nan, diagonal, whiten_rows
from hrk_torch.core.posterior.prior import Prior
from hrk_torch.core.runs import Sites
from hrk_torch.core.tuning import SUSPECTS


class Suspect(NamedTuple):
    """A site of one member of the flattened batch, and the response that the other sites predict there."""

    member: int
    site: int
    expected: float


def find_suspects(prior: Prior, sites: Sites) -> list[Suspect]:
    """Return the sites that hold most of a stationary fit's misfit, if the rest are far smoother without them."""
    (n, d), most = sites.X.shape[-2:], min(SUSPECTS.most, sites.y.shape[-1] // SUSPECTS.sites_for_each)
    if not most:
        return []
    added = prior.jitter[..., None] + sites.variance / prior.variance[..., None]
    factor = cholesky_or_nan(add_diagonal(prior.kernel(sites.X, sites.X), added)).reshape(-1, n, n)
    X, y = sites.X.expand(*sites.y.shape, d).reshape(-1, n, d), sites.y.reshape(-1, n)
    kriging = Kriging(factor, torch.ones_like(y), prior.trend(X), y)
    precision = kriging.precision()
    errors = kriging.alpha / diagonal(precision)

    # Delete the worst site in turn. Its part in the misfit is its squared standardised error.
    alpha, deleted = kriging.alpha, []
    for _ in range(most):
        share, site = (alpha.square() / diagonal(precision).clamp_min(TINY)).max(-1, keepdim=True)
        column = precision.take_along_dim(site[..., None], -1)
        pivot = column[..., 0].gather(-1, site)
        alpha = (alpha - column[..., 0] * alpha.gather(-1, site) / pivot).scatter(-1, site, 0.0)
        precision.baddbmm_(column, column.mT / pivot[..., None], alpha=-1)
        deleted.append((site, share / (kriging.sum_of_squares[:, None] + TINY)))
    order, share = (torch.cat(parts, -1) for parts in zip(*deleted, strict=True))
    stands_out = share > SUSPECTS.own_share

    suspects = []
    for i in ((share * stands_out).sum(-1) > SUSPECTS.share).nonzero()[:, 0].tolist():
        regression = Regression(X[i, None], y[i, None], kriging.basis[i, None], DoubtedRoughness())
        found = _confirm(regression, order[i, stands_out[i]], errors[i])
        suspects += [Suspect(i, site, expected) for site, expected in found]
    return suspects


def _confirm(regression: Regression, out: Tensor, errors: Tensor) -> list[tuple[int, float]]:
    kept = torch.ones_like(errors, dtype=torch.bool).index_fill_(0, out, False).nonzero().mT
    kernel, deviance, *_ = NewtonSearch(Family(CORRELATIONS["blend"]))(regression.at(kept), None)
    kriging, left = deviance.kriging, regression.at(out[None])
    improvement = errors[kept[0]].norm() / (kriging.leave_one_out()[0] - kriging.y).norm().clamp_min(TINY)
    explained = whiten_rows(kriging.factor, kernel(left.X, deviance.regression.X))
    parts = kriging.predict(explained, torch.ones_like(left.y), left.basis)
    expected, spread = parts.trend + parts.signal, deviance.variance * (1 + deviance.ratio - explained.square().sum(-1))
    is_far = ((left.y - expected).abs() > SUSPECTS.distance * spread.clamp_min(0).sqrt())[0] & (
        improvement > SUSPECTS.improvement
    )
    return list(zip(out[is_far].tolist(), expected[0, is_far].tolist(), strict=True))
