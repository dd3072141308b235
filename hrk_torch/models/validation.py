"""How well a model predicts runs that it has not seen: each site in turn, or whole levels of a sweep."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.numerics.batches import all_members, evenly
from hrk_torch.core.numerics.geometry import find_levels
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.core.runs import group_runs
from hrk_torch.inputs.spaces.kinds import Real
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.models.prediction import Prediction, make_prediction, patchwork
from hrk_torch.models.units import Units

LEAST_LEVEL = 3  # sites that make a level
LEAST_SWEPT = 0.5  # of the sites, that an input's levels must hold between them
MOST_FOLDS = 4
MOST_SITES = 1_000
HARDER = 2.0  # times the error of a left-out site, above which left-out levels are what counts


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
        standardized: The errors in standard deviations, on the scale on which the response is modelled.
        swept: The input whose levels were left out whole, if any.
    """

    sites: Tensor
    observed: Tensor
    prediction: Prediction
    standardized: Tensor
    swept: int | None = None

    def at(self, is_kept: Tensor) -> "Validation":
        """Keep the sites in a mask."""
        prediction = self.prediction.at(is_kept)
        return Validation(
            self.sites[is_kept], self.observed[is_kept], prediction, self.standardized[is_kept], self.swept
        )

    @property
    def squared_error(self) -> Tensor:
        """The `m` mean squared errors."""
        return (self.observed - self.prediction.mean).square().nanmean(0)


@torch.no_grad()
def validate(model: ModelState, among: Tensor | None = None) -> Validation:
    """Leave out each site, or those with the given indices; or each inner level of a sweep, if that is far harder.

    On a grid with few levels of one input, a site has close neighbours on its own level. Leaving it out says nothing
    of the error between the levels, which is where new runs fall.

    Of a fidelity, only the sites at the last level are returned, if there are any.
    """
    is_judged = model.reader.space.is_at_last_level(model.dataset.sites)
    if is_judged.all() or not is_judged.any():
        return _hardest(model, among, torch.ones_like(is_judged))
    among = None if among is None else evenly(is_judged.nonzero()[:, 0], len(among))
    found = _hardest(model, among, is_judged)
    return found.at(is_judged[found.sites])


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
            levels = find_levels((values / (values[-1] - values[0])).tolist(), order, LEAST_LEVEL)
            if sum(map(len, levels)) >= LEAST_SWEPT * len(values):
                found[column] = levels
    return found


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
    """Put the folds together. A site's mean response and its error are taken on the model's own scale."""
    indices = all_members(model.dataset.groups.first) if among is None else among
    X = model.dataset.sites[..., indices, :]
    parts = []
    observed = standardized = model.dataset.Y.new_zeros(())
    for marginals, units, mask in folds:
        sites = units.runs(model.dataset).merge().at(among)
        if model.process().prior.noise is not None:  # copies of an exact run do not average its roughness away
            marginals = replace(marginals, noise=marginals.noise * sites.variance.clamp_max(1))
        parts.append((make_prediction(marginals, units, X), mask))
        y = sites.y.masked_fill(sites.is_missing, torch.nan)
        errors = units.to_outputs((y - marginals.mean) / marginals.total(True).sqrt())
        observed = torch.where(mask[:, None], units.values(X, y), observed)
        standardized = torch.where(mask[:, None], errors, standardized)
    return Validation(indices, observed, patchwork(parts), standardized)
