"""How well a model predicts runs that it has not seen: each site in turn, or whole levels of a sweep."""

import math
from functools import partial, singledispatch
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.layout import find_sweep
from hrk_torch.core.numerics.batches import all_members, evenly
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.core.runs import group_runs
from hrk_torch.inputs.spaces.kinds import Real
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.models.prediction import Prediction, combined, make_prediction, patched
from hrk_torch.models.units import Units

LEAST_SITES = 3  # with fewer, none can be left out
LEAST_LEVEL = 3  # sites that make a level
LEAST_SWEPT = 0.5  # of the sites, that an input's levels must hold between them
MOST_FOLDS = 4
MOST_SITES = 1_000
HARDER = 2.0  # times the error of a left-out site, above which left-out levels are what counts
LEAST_SD = 1e-3  # of the response's, in a pseudo-likelihood: a run on a bound may be predicted exactly


class Fold(NamedTuple):
    """Each site's distribution given the others, under some units, of which the sites in the mask are to be used."""

    marginals: Marginals
    units: Units
    mask: Tensor


class Validation(NamedTuple):
    """Left-out predictions at k sites. Tensors are `k x m`, with NaN where a site lacks an output.

    Attributes:
        sites: The sites' indices.
        observed: Their mean responses.
        prediction: Its noise is that of the mean.
        standardized: The errors in standard deviations, in the model's units.
        swept: The input whose levels were left out whole, if any.
    """

    sites: Tensor
    observed: Tensor
    prediction: Prediction
    standardized: Tensor
    swept: int | None = None

    @property
    def squared_error(self) -> Tensor:
        """The `m` mean squared errors."""
        return (self.observed - self.prediction.mean).square().nanmean(0)


class LeftOut(NamedTuple):
    """A `Validation` as numbers. The first seven are `k x m`, or vectors for one output."""

    observed: Tensor
    predicted: Tensor
    variance: Tensor  # of their difference
    lower: Tensor  # of the 95% interval
    upper: Tensor
    standardized: Tensor
    noise: Tensor  # the part of that variance which is the runs' scatter
    sites: Tensor
    swept: int | None

    @classmethod
    def of(cls, validation: Validation) -> "LeftOut":
        """Work the numbers out."""
        sites, observed, prediction, standardized, swept = validation
        variance = prediction.variance + prediction.noise_variance
        lower, upper = prediction.interval(observation_noise=True)
        return cls(
            observed, prediction.mean, variance, lower, upper, standardized, prediction.noise_variance, sites, swept
        )

    def at(self, some: Tensor | slice) -> "LeftOut":
        """Keep some of the sites."""
        return LeftOut._make([*(column[some] for column in self[:-1]), self.swept])

    def of_outputs(self, outputs: list[int] | int) -> "LeftOut":
        """Keep some of the outputs, or one as vectors, at the sites that have any of them."""
        kept = LeftOut._make([*(column[:, outputs] for column in self[:-2]), self.sites, self.swept])
        return kept.at(kept.observed.reshape(len(self.sites), -1).isfinite().any(-1))


@torch.no_grad()
def hardest_left_out(model: ModelState) -> LeftOut:
    """Leave out each site that the solver checks; or each inner level of a sweep, if that is far harder.

    On a grid with few levels of one input, leave-one-out understates the error between the levels, which is where new
    runs fall. Of a fidelity, only the sites at the last level are returned, if there are any.
    """
    among = model.solver.checked(model.dataset.sites)
    is_judged = model.reader.space.is_at_last_level(model.dataset.sites)
    if is_judged.all() or not is_judged.any():
        return LeftOut.of(_hardest(model, among, torch.ones_like(is_judged)))
    among = None if among is None else evenly(is_judged.nonzero()[:, 0], len(among))
    found = LeftOut.of(_hardest(model, among, is_judged))
    return found.at(is_judged[found.sites])


@singledispatch
def validate(model: ModelState) -> LeftOut:
    """Return `hardest_left_out`. A model for which that takes long may keep it."""
    return hardest_left_out(model)


def _hardest(model: ModelState, among: Tensor | None, is_judged: Tensor) -> Validation:
    worst = None
    for column, levels in sweeps(model).items():
        if len(levels) > 2 and is_judged[torch.cat(levels[1:-1])].any():
            by_level = _without_levels(model, levels[1:-1])._replace(swept=column)
            alone = by_site(model, by_level.sites)
            hardness = float(
                ((by_level.squared_error + TINY) / (alone.squared_error + TINY)).log().nanmean().exp().sqrt()
            )
            is_worse = worst is None or by_level.squared_error.nansum() > worst.squared_error.nansum()
            worst = by_level if hardness > HARDER and is_worse else worst
    return worst or by_site(model, among)


def by_site(model: ModelState, among: Tensor | None) -> Validation:
    """Leave out each site in turn, or those with the given indices."""
    return _compared(model, among, model.left_out_folds(among))


def left_out_errors(model: ModelState) -> Tensor:
    """Return the `k x m` standardised errors of left-out sites, at the fitted parameters and at any last level."""
    is_judged = model.reader.space.is_at_last_level(model.dataset.sites)
    among = evenly((is_judged if is_judged.any() else ~is_judged).nonzero()[:, 0], MOST_SITES)
    return by_site(model, among).standardized


def pseudo_log_likelihood(model: ModelState) -> Tensor:
    """Return the sum, over the runs, of the normal log density with the moments that the other sites predict."""
    data = model.dataset
    left_out = model.units.distribution(model.process(merged=True).left_out(), data.sites)
    mean, variance = left_out.moments(True)
    sd = variance.sqrt().clamp_min(LEAST_SD * data.Y.std() + TINY)
    site = data.groups.of_run
    return torch.distributions.Normal(mean[site], sd[site]).log_prob(data.Y).sum()


def sweeps(model: ModelState) -> dict[int, list[Tensor]]:
    """Return the sites on each level, in order, of every real input that was run at a few levels."""
    sites = model.dataset.sites
    found = {}
    for column, one in enumerate(model.reader.space.inputs):
        values, order = sites[:, column].sort()
        if type(one) is not Real or values[0] == values[-1] or _is_a_count(sites, column):
            continue
        counts = values.unique_consecutive(return_counts=True)[1]
        if LEAST_LEVEL * len(counts) <= len(values):
            found[column] = list(order.split(counts.tolist()))
        elif len(values) <= 100 * MOST_SITES:  # levels that were not hit exactly
            found[column] = find_sweep(sites[:, column], LEAST_LEVEL, LEAST_SWEPT)
    return {column: levels for column, levels in found.items() if levels}


def _is_a_count(sites: Tensor, column: int) -> bool:
    """Say whether an input takes consecutive whole numbers, and not as the lines of a grid."""
    values = sites[:, column].unique()
    if values[0] % 1 != 0 or (values.diff() != 1).any():
        return False
    others = sites.index_fill(1, values.new_tensor([column]).long(), 0.0)
    return len(group_runs(others).first) > LEAST_SWEPT * len(sites)


def _without_levels(model: ModelState, levels: list[Tensor]) -> Validation:
    """Predict some levels from the rest, at the fitted parameters. Neighbouring levels are in different folds."""
    data = model.dataset
    count = min(len(levels), MOST_FOLDS)
    sites = torch.cat(levels).sort().values
    sites = sites[:: math.ceil(len(sites) / MOST_SITES)]
    points = model.units.points(data.sites[sites], training=True)
    folds = []
    for first in range(count):
        left_out = torch.cat(levels[first::count])
        rest = model.with_runs(~torch.isin(data.groups.of_run, left_out))
        folds.append(Fold(rest.process().marginals(points), model.units, torch.isin(sites, left_out)))
    return _compared(model, sites, folds)


def _compared(model: ModelState, among: Tensor | None, folds: list[Fold]) -> Validation:
    """Put the folds together."""
    data = model.dataset
    indices = all_members(data.groups.first) if among is None else among
    found = [units.observations.compare(marginals, units, data, indices) for marginals, units, _ in folds]
    patch = partial(patched, [fold.mask for fold in folds])
    prediction = combined([make_prediction(one.distribution) for one in found], patch)
    observed = patch([one.observed for one in found])
    return Validation(indices, observed, prediction, patch([one.standardized for one in found]))
