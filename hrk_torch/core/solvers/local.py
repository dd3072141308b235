"""Vecchia's posterior: each point is predicted from its nearest sites, in the space that the kernel scales."""

import math
from copy import copy
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics.batches import CHUNK, in_rows, map_tensors
from hrk_torch.core.numerics.geometry import distance
from hrk_torch.core.numerics.kriging import away_from_zero
from hrk_torch.core.numerics.linalg import (
    ROUNDING,
    add_diagonal,
    cholesky_or_nan,
    concatenate,
    diagonal,
    inner,
    whiten,
    whiten_rows,
)
from hrk_torch.core.numerics.neighbors import Trees, coarse_to_fine, earlier_neighbors, gather, weighted_sums
from hrk_torch.core.posterior.paths import Paths, matheron
from hrk_torch.core.posterior.prior import PointFunction, Prior
from hrk_torch.core.posterior.process import Process, Projection
from hrk_torch.core.runs import Runs, Sites, group_runs
from hrk_torch.core.solvers.dense import KrigingProcess

TREND_SITES = 1_000  # on which the trend is estimated
LIKELIHOOD_NEIGHBORS = 60  # at most. The likelihood has a factor for every site
SKETCH_NEIGHBORS = 80
LEFT_OUT_ALONE = 10_000  # with more sites to leave out, those that are close together share one neighbourhood


class SiteTerms(NamedTuple):
    """What predictions need of each site, as `batch x n x k` tensors."""

    added: Tensor  # to the diagonal of R
    columns: Tensor  # the trend's white columns, and then 1, times the denominator
    departure: Tensor  # from the trend, times the denominator


class LocalProcess(Process):
    """Simple kriging from the nearest sites, about a trend that is estimated once, from a fair subset.

    Every prediction is linear in the runs, so its error has a known covariance with that of any other. Those are the
    posterior's covariances: they are positive definite, and the exact ones when the neighbours are all the sites.
    """

    def __init__(self, prior: Prior, sites: Sites, neighbors: int) -> None:
        super().__init__(prior, sites)
        self.neighbors = neighbors
        self._trees = Trees(prior.kernel.scaled(sites.X))
        self.order = coarse_to_fine(sites.X)
        some = self.order[..., : max(TREND_SITES, neighbors)]
        y, variance = (gather(values[..., None], some)[..., 0] for values in (sites.y, sites.variance))
        few = Sites(gather(sites.X, some), y, variance, torch.zeros_like(y), y.shape[-1])
        self.coarse = KrigingProcess(prior, few)
        self.rows = self._read(sites.X, sites.y, sites.variance)
        if math.isfinite(self.df):  # the subset stands for all the sites
            misfit = self.coarse.misfit * (sites.y.shape[-1] / y.shape[-1]) + sites.scatter.sum(-1)
            self.inflation = (prior.df + misfit - 2) / (self.df - 2)
        self._variance = (prior.variance * self.inflation)[..., None]

    def _read(self, X: Tensor, y: Tensor, noise: Tensor) -> SiteTerms:
        d = self.prior.denominator_at(X)
        trend, white = self._trend(X)
        columns = concatenate([white, torch.ones_like(d)[..., None]], -1) * d[..., None]
        return SiteTerms(self.prior.added(d, noise)[..., None], columns, (d * (y - trend))[..., None])

    def _trend(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the trend, and rows whose products are its covariance."""
        kriging = self.coarse.kriging
        white = whiten_rows(kriging.trend_factor, self.prior.trend(X))
        trend = (white * kriging.trend_scores).sum(-1)
        return trend if self.prior.offset is None else trend + self.prior.offset(X), white

    @property
    def width(self) -> int:
        return self.neighbors

    @property
    def coefficients(self) -> Tensor:
        return self.coarse.coefficients

    def check_value(self, runs: Runs) -> Tensor:
        return self.coarse.misfit

    # ----- neighbourhoods. Their points lead the batch, so that any kernel can broadcast over them

    def _nearest(self, X: Tensor, count: int) -> Tensor:
        """Return the `q x batch x count` indices of the nearest sites. Those added since the trees are searched too."""
        kernel = self.prior.kernel
        old = self._trees.size
        n = self.sites.y.shape[-1]
        points = kernel.scaled(X.detach())
        found = self._trees.nearest(points, min(count, old))
        if old < n:
            found = concatenate([found, torch.arange(old, n, device=X.device)[None]], -1)
            found = found.expand(*torch.broadcast_shapes(found.shape[:-2], self.sites.X.shape[:-2]), -1, -1)
            near = kernel.scaled(gather(self.sites.X.detach(), found.movedim(-2, 0)))
            gaps = distance(near, points.expand(*found.shape[:-1], -1).movedim(-2, 0)[..., None, :])[..., 0]
            found = found.gather(-1, gaps.movedim(0, -2).topk(min(count, n), largest=False).indices)
        return found.movedim(-2, 0)

    def _factor(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Return the neighbourhoods' sites, and the factors of their matrices."""
        X = gather(self.sites.X, indices)
        return X, cholesky_or_nan(add_diagonal(self.prior.kernel(X, X), gather(self.rows.added, indices)[..., 0]).mT)

    def _pieces(self, indices: Tensor) -> int:
        """Return how many neighbourhoods to work on at once."""
        return max(CHUNK // (indices.shape[1:].numel() * indices.shape[-1]), 1)

    def _weigh(self, X: Tensor, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weights of the neighbours of `q x batch x 1 x d` points, and the share that they explain."""
        near, factor = self._factor(indices)
        explained = whiten(factor, self.prior.kernel(near, X))
        weights = torch.linalg.solve_triangular(factor.mT, explained, upper=True)
        return weights[..., 0], explained.square().sum((-2, -1))

    def _gain(self, total: Tensor) -> Tensor | float:
        """Return the factor on simple kriging's weights, given their sum."""
        return 1.0

    def _predict(self, X: Tensor, indices: Tensor, weights: Tensor, explained: Tensor) -> Projection:
        """Finish a prediction at `batch x q x d` points, from what `_weigh` gave."""
        scale = 1 / self.prior.denominator_at(X)
        trend, white = self._trend(X)
        seen = scale[..., None] * weighted_sums(self.rows.columns, indices, weights)
        gain = torch.ones_like(seen[..., -1]) * self._gain(seen[..., -1])
        explained = explained.movedim(0, -1)
        mean = trend + gain * scale * weighted_sums(self.rows.departure, indices, weights)[..., 0]
        uncertainty = white - gain[..., None] * seen[..., :-1]
        unexplained = (1 - explained).clamp_min(ROUNDING) + explained * (gain - 1).square()
        variance = self._variance * (scale.square() * unexplained + uncertainty.square().sum(-1))
        features = scale, uncertainty, indices.movedim(0, -2), gain[..., None] * weights.movedim(0, -2)
        return Projection(X, mean, variance, self.prior.variance[..., None] * scale.square(), features)

    def _from(self, X: Tensor, indices: Tensor) -> Projection:
        points = X.expand(*indices.shape[1:-1], -1, -1).movedim(-2, 0)[..., None, :]
        size = self._pieces(indices)
        parts = zip(*map(self._weigh, points.split(size), indices.split(size)), strict=True)
        return self._predict(X, indices, *(torch.cat(part) for part in parts))

    def project(self, X: Tensor) -> Projection:
        return self._from(X, self._nearest(X, min(self.neighbors, self.sites.y.shape[-1])))

    # ----- covariances

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        s1, U1, indices1, weights1 = first.features
        s2, U2, indices2, weights2 = second.features
        sites1, rows1 = self._union(indices1, weights1)
        sites2, rows2 = self._union(indices2, weights2)
        # An error is a combination of Z at the point and at its neighbours, and of their noise.
        X1 = gather(self.sites.X, sites1)
        X2 = gather(self.sites.X, sites2)
        kernel = self.prior.kernel

        def with_errors(X: Tensor) -> Tensor:
            return kernel(X, second.X) - inner(kernel(X, X2), rows2)

        batch = torch.broadcast_shapes(X1.shape[:-2], rows2.shape[:-2])
        at_sites = in_rows(with_errors, X1, batch.numel() * X2.shape[-2])
        place = torch.searchsorted(sites2.expand(*batch, -1).contiguous(), sites1.expand(*batch, -1).contiguous())
        place = place.clamp_max(sites2.shape[-1] - 1)
        is_shared = gather(sites2[..., None], place) == sites1[..., None]
        at_sites = at_sites - is_shared * gather(self.rows.added, sites1) * gather(rows2.mT, place)
        errors = with_errors(first.X) - inner(rows1, at_sites.mT)
        return self._variance[..., None] * (s1[..., :, None] * s2[..., None, :] * errors + inner(U1, U2))

    def _union(self, indices: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sorted `batch x u` sites that any of q points uses, and their `batch x q x u` weights."""
        ordered = indices.flatten(-2).sort(-1).values
        place = (ordered.diff(prepend=ordered[..., :1]) != 0).cumsum(-1)
        sites = ordered[..., -1:].repeat_interleave(int(place.max()) + 1, -1).scatter(-1, place, ordered)
        columns = torch.searchsorted(sites, indices.flatten(-2).contiguous()).view_as(indices)
        return sites, weights.new_zeros(*weights.shape[:-1], sites.shape[-1]).scatter(-1, columns, weights)

    def scale(self, X: Tensor) -> Tensor:
        return self.prior.variance.sqrt()[..., None] / self.prior.denominator_at(X)

    def condition(self, X: Tensor, y: Tensor, noise: Tensor | None = None) -> Self:
        """Add each run as a site of its own, holding the trend."""
        noise = self.noise(X) if noise is None else noise
        other = copy(self)
        other.sites = self.sites.followed_by(X, y, noise)
        other.df = self.df + X.shape[-2]
        other.rows = map_tensors(lambda *pair: concatenate(list(pair), -2), self.rows, self._read(X, y, noise))
        return other

    def sketch(self) -> Self:
        other = copy(self)
        other.neighbors = min(self.neighbors, SKETCH_NEIGHBORS)
        return other

    def paths(self, count: int, rng: np.random.Generator) -> Paths:
        def predictor(y: Tensor) -> PointFunction:
            return type(self)(self.prior, self.sites._replace(y=y), self.neighbors).mean

        return matheron(self, predictor, count, rng)

    # ----- the runs' own fit

    def leave_one_out(self, among: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Predict each site from its nearest others, holding the trend."""
        n = self.sites.y.shape[-1]
        among = torch.arange(n, device=self.order.device) if among is None else among
        if self.prior.layout.fidelity:
            return self._leave_out_points(among)
        count = min(self.neighbors + 1, n)
        sharing = min(math.ceil(len(among) / LEFT_OUT_ALONE), self.neighbors // 4)
        result = self.sites.y.new_zeros(*self.sites.y.shape, 2)
        is_due = torch.zeros_like(self.sites.y, dtype=torch.bool).index_fill_(-1, among, True)
        for centres in among.split(256):
            centres = centres[is_due[..., centres].reshape(-1, len(centres)).any(0)]
            if not len(centres):
                continue
            found = self._nearest(self.sites.X[..., centres, :], count)
            own = centres.view(-1, *[1] * (found.dim() - 1))
            # A site can tie with others at no distance, if the kernel sees no difference between them.
            found = found.gather(-1, (found != own).int().argsort(dim=-1, stable=True))
            found[..., :1] = own
            for indices in found.split(self._pieces(found)):
                sites, moments = self._leave_out_first(indices, max(sharing, 1))
                result.scatter_(-2, sites[..., None].expand_as(moments), moments)
                is_due.scatter_(-1, sites, False)
        return result[..., among, 0], result[..., among, 1]

    def _leave_out_points(self, among: Tensor) -> tuple[Tensor, Tensor]:
        """Leave out each site with the runs of other fidelities at the same point."""
        X = self.sites.X
        point = group_runs(self.prior.layout.without_fidelity(X)).of_run
        most = int(point.bincount().max())
        count = min(self.neighbors + most, X.shape[-2])
        moments = []
        for sites in among.split(256):
            found = self._nearest(X[..., sites, :], count)
            is_same = point[found] == point[sites].view(-1, *[1] * (found.dim() - 1))
            others = found.gather(-1, is_same.int().argsort(dim=-1, stable=True))[..., : count - most]
            left_out = self._from(X[..., sites, :], others)
            moments.append(torch.stack([left_out.mean, left_out.variance]))
        mean, variance = torch.cat(moments, -1)
        return mean, variance

    def _leave_out_first(self, indices: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return the first few sites of each neighbourhood, and their moments given the rest of it."""
        factor = self._factor(indices)[1]
        sites = indices[..., :count]
        unit = torch.eye(factor.shape[-1], count, dtype=factor.dtype, device=factor.device)
        precision = torch.linalg.solve_triangular(factor.mT, whiten(factor, unit), upper=True)
        pivot = diagonal(precision)
        weights = (unit - precision / pivot[..., None, :]).movedim(-1, 1).flatten(0, 1)
        explained = (1 + gather(self.rows.added, sites)[..., 0] - 1 / pivot).movedim(-1, 1).flatten(0, 1)
        sites = sites.movedim(0, -2).flatten(-2)
        left_out = self._predict(gather(self.sites.X, sites), indices.repeat_interleave(count, 0), weights, explained)
        return sites, torch.stack([left_out.mean, left_out.variance], -1)

    def log_likelihood(self, runs: Runs) -> Tensor:
        """Return Vecchia's likelihood: the product of each site's density given its nearest earlier ones."""
        n = self.sites.y.shape[-1]
        count = min(self.neighbors, LIKELIHOOD_NEIGHBORS, n - 1)
        order = self.order
        members = gather(self.prior.kernel.scaled(self.sites.X), order).reshape(order[..., 0].numel(), n, -1)
        earlier = [order.new_empty(n, count + 1) for _ in members]
        for table, points in zip(earlier, members, strict=True):
            for rows in earlier_neighbors(points, count):
                table[rows[:, -1]] = rows
        later = gather(order[..., None], torch.stack(earlier, 1)[count + 1 :].view(-1, *order.shape[:-1], count + 1))

        def terms(indices: Tensor, last: int) -> Tensor:
            factor = self._factor(indices)[1]
            white = whiten(factor, gather(self.rows.departure, indices))[..., 0]
            return torch.stack([white.square(), 2 * diagonal(factor).log()])[..., -last:].sum((1, -1))

        total = terms(order[None, ..., : count + 1], count + 1)
        for indices in later[..., 0].split(self._pieces(later[..., 0])) if len(later) else ():
            total = total + terms(indices, 1)
        misfit = total[0] / self.prior.variance + self.sites.scatter.sum(-1)
        return self._log_density(runs, misfit, total[1] - 2 * self.rows.columns[..., -1].log().sum(-1))


class LocalLimitProcess(LocalProcess):
    """Limit kriging on the nearest sites."""

    def _gain(self, total: Tensor) -> Tensor:
        return 1 / away_from_zero(total)
