"""The frozen form of exact posteriors: one record of arrays, evaluated in a few stacked operations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hrk_torch.core import trends
from hrk_torch.core.kernels.derivatives import Tangents
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.kernels.stack import KernelStack
from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.core.numerics.kriging import Features, Whitened
from hrk_torch.core.numerics.linalg import add_diagonal, whiten_rows
from hrk_torch.core.posterior.parts import Parts
from hrk_torch.core.posterior.prior import RationalDenominator, rational_denominator
from hrk_torch.core.posterior.process import Process, Projection
from hrk_torch.core.solvers.dense import KrigingProcess
from hrk_torch.core.tuning import EMBEDDINGS

MOST_STACKED = 1_000  # sites. With more, the overhead of a loop is nothing beside the solves
NAMED_TRENDS = list(trends.TRENDS.values())  # the columns of each begin with those of the one before


class Stack(NamedTuple):
    """K posteriors of the same n sites. Tensors have a dimension K after the batch.

    Attributes:
        kernels: Their kernels.
        points: The scaled sites, followed by any anchors that are not sites.
        weights: The rational scales' weights on those points, or None if every scale is constant.
        trend: The trend with the most columns.
        is_column: `K x 1 x p`: which of those columns each posterior has.
        trend_is_bent: Whether the trends are in the bent inputs.
        whitened: The runs.
        variance: `batch x K x 1` values of `nu^2`, with any inflation.
        prior_variance: The same without.
        is_limit: Whether the predictor is limit kriging's.
        tangents: The derivatives whose rows come before the sites'. A posterior that has some is stacked alone.
    """

    kernels: KernelStack
    points: tuple[Tensor, ...]
    weights: Tensor | None
    trend: trends.Basis
    is_column: Tensor
    trend_is_bent: bool
    whitened: Whitened
    variance: Tensor
    prior_variance: Tensor
    is_limit: bool
    tangents: Tangents | None

    @classmethod
    def of(cls, processes: Sequence[Process]) -> "Stack | None":
        """Stack exact posteriors with named kernels and trends. None says that some are not."""
        exact = [one for one in processes if isinstance(one, KrigingProcess) and _is_named(one)]
        if len(exact) < len(processes) or len({one.sites.X.shape for one in exact}) > 1:
            return None
        if len(exact) > 1 and any(one.tangents for one in exact):
            return None
        batch = exact[0].sites.y.shape[:-1]
        sites = exact[0].sites.X
        sites = sites.expand(*batch, -1, -1)
        kernels = KernelStack.of([one.prior.kernel for one in exact], sites)  # type: ignore[misc]
        points, weights = _points_and_weights([one.prior.denominator for one in exact], sites)
        counts = [one.kriging.basis.shape[-1] for one in exact]
        widest = exact[counts.index(max(counts))].prior.trend
        columns = torch.arange(max(counts), device=sites.device)
        scaled = kernels.scaled(kernels.bent(points))
        tangents = exact[0].tangents
        if tangents is not None:
            vectors = tangents.vectors[..., None, :, :]
            tangents = tangents._replace(shape=kernels.groups[0].shape, points=scaled[0], vectors=vectors)
        return cls(
            kernels=kernels,
            points=scaled,
            weights=weights,
            trend=getattr(widest, "basis", widest),
            is_column=(columns < columns.new_tensor(counts)[:, None, None]).to(sites),
            trend_is_bent=isinstance(widest, trends.BentTrend),
            whitened=map_tensors(
                lambda *tensors: torch.stack(tensors, len(batch)),
                *(_padded(one.kriging.whitened, max(counts)) for one in exact),
            ),
            variance=torch.stack([one.prior.variance * one.inflation for one in exact], -1)[..., None],
            prior_variance=torch.stack([one.prior.variance for one in exact], -1)[..., None],
            is_limit=exact[0].is_limit,
            tangents=tangents,
        )

    def project(self, X: Tensor) -> Projection:
        """Return the `batch x K x q` posteriors at `batch x q x d` points."""
        points = X[..., None, :, :]
        bent = self.kernels.bent(points)
        scaled = self.kernels.scaled(bent)
        r = self.kernels.correlations(scaled, self.points)
        scale = torch.ones_like(r[..., 0]) if self.weights is None else 1 / rational_denominator(r, self.weights)
        if self.tangents is not None:
            r = torch.cat([self.tangents.with_values(scaled[0]), r], -1)
        explained = whiten_rows(self.whitened.factor, r[..., : self.whitened.factor.shape[-1]])
        parts = self.whitened.predict(
            explained, scale, self.trend(bent if self.trend_is_bent else points) * self.is_column
        )
        mean, uncertainty = parts.limit(explained) if self.is_limit else parts.universal()
        features = Features(scale, explained, uncertainty)
        variance = self.variance * features.variance()
        return Projection(X, mean, variance, self.prior_variance * scale.square(), (*features, *scaled))

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        """Return the `batch x K x q1 x q2` covariances."""
        correlations = self.kernels.correlations(first.features[3:], second.features[3:])
        own = Features._make(first.features[:3]).covariance(Features._make(second.features[:3]), correlations)
        return self.variance[..., None] * own


def stacks_of(processes: Sequence[Process]) -> tuple[Stack, ...] | None:
    """Stack posteriors in order, in as few stacks as can be. None says that some cannot be stacked."""
    if (whole := Stack.of(processes)) is not None:
        return (whole,)
    if len(processes) == 1:
        return None
    half = len(processes) // 2
    first = stacks_of(processes[:half])
    second = stacks_of(processes[half:])
    return first and second and first + second


class StackedParts(Parts):
    """Parts that are evaluated through their `Stack`."""

    def __init__(self, processes: Sequence[Process], stack: Stack) -> None:
        super().__init__(processes)
        self.stack = stack

    @staticmethod
    def of(processes: Sequence[Process]) -> Parts:
        """Stack the parts, unless they have neighbours, are too large to copy, or hold a batch of fantasies."""
        first = processes[0]
        is_plain = all(
            one.sites.y.shape[:-1] == one.prior.variance.shape and not one.sites.y.requires_grad for one in processes
        )
        is_small = first.sites.y.shape[-1] <= MOST_STACKED and not first.sites.X.requires_grad
        is_small &= first.sites.X.shape[-1] <= EMBEDDINGS.most_free_inputs
        stack = Stack.of(processes) if is_plain and is_small else None
        return Parts(processes) if stack is None else StackedParts(processes, stack)

    def like(self, processes: Sequence[Process]) -> Parts:
        return self.of(processes)

    def project(self, X: Tensor) -> Projection:
        return self.stack.project(X)

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        return self.stack.covariance(first, second)


def _is_named(process: KrigingProcess) -> bool:
    prior = process.prior
    has_named_scale = prior.denominator is None or isinstance(prior.denominator, RationalDenominator)
    has_named_trend = getattr(prior.trend, "basis", prior.trend) in NAMED_TRENDS
    return isinstance(prior.kernel, Stationary) and has_named_scale and has_named_trend and prior.offset is None


def _padded(whitened: Whitened, columns: int) -> Whitened:
    """Give a trend further columns, which are zero everywhere."""
    own = whitened.trend_factor.shape[-1]
    more = columns - own
    is_new = torch.arange(columns, device=whitened.factor.device) >= own
    return whitened._replace(
        trend_factor=add_diagonal(pad(whitened.trend_factor, (0, more, 0, more)), is_new.to(whitened.factor)),
        trend_rows=pad(whitened.trend_rows, (0, 0, 0, more)),
        trend_scores=pad(whitened.trend_scores, (0, more)),
    )


def _points_and_weights(scales: Sequence[Any], sites: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return the `batch x K x P x d` points with which correlations are needed, and the scales' weights on them."""
    batch = sites.shape[:-2]
    n = sites.shape[-2]
    given = [scale for scale in scales if scale is not None]
    if not given:
        return sites[..., None, :, :], None
    anchors = [scale.anchors.expand(*batch, -1, -1) for scale in given]
    are_sites = all(torch.equal(one, sites[..., : one.shape[-2], :]) for one in anchors)
    more = 0 if are_sites else max(one.shape[-2] for one in anchors)
    points = []
    weights = []
    for scale in scales:
        own = sites.new_ones(*batch, 1) if scale is None else scale.weights.expand(*batch, -1)
        extra = sites[..., :0, :] if scale is None or are_sites else scale.anchors.expand(*batch, -1, -1)
        points.append(torch.cat([sites, pad(extra, (0, 0, 0, more - extra.shape[-2]))], -2))
        on_points = own[..., 1:] if are_sites else pad(own[..., 1:], (n, 0))
        weights.append(torch.cat([own[..., :1], pad(on_points, (0, n + more - on_points.shape[-1]))], -1))
    return torch.stack(points, -3), torch.stack(weights, -2)
