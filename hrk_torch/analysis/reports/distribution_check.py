"""Whether a random output's runs scatter as predicted: how often they pass some thresholds, where each was left out."""

from collections.abc import Iterator

import torch
from scipy import special
from torch import Tensor

from hrk_torch.core.numerics.batches import all_members
from hrk_torch.models.observations.response import Response
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.models.verdict import CHANCE
from hrk_torch.support.words import number

LEAST_RUNS = 30
ATOM = 0.05  # of the runs, that must have the least value for it to be a threshold


def _thresholds(y: Tensor) -> list[float]:
    """Return any floor on which many runs sit, or else the median, and the ninth decile."""
    low, median, high = y.quantile(y.new_tensor([0.0, 0.5, 0.9]), interpolation="lower").tolist()
    first = low if (y == low).double().mean() > ATOM else median
    return [value for value in dict.fromkeys((first, high)) if value < y.max()]


def _shares(values: list[Tensor]) -> str:
    return "{:.0%}, {:.0%} and {:.0%}".format(*(float(own.mean()) for own in values))


@torch.no_grad()
def distribution_in_words(model: Surrogate, name: str) -> Iterator[str]:
    """Compare predicted and observed shares in each third of the runs, for a model of one output."""
    response = Response.of(model)
    data = model.dataset
    if not (response.is_random or model.units.observations.random_outputs()) or not model.is_solved_exactly:
        return
    rows = all_members(data.Y)[data.Y[:, 0].isfinite()]
    y = data.Y[rows, 0]
    if len(y) < LEAST_RUNS or not (thresholds := _thresholds(y)):
        return
    sites = data.groups.of_run[rows]
    left_out = model.units.distribution(response.process.left_out(), data.sites)
    thirds = left_out.moments(False)[0][sites, 0].argsort().tensor_split(3)
    yield "The runs are sorted into thirds by their predicted mean, from the lowest to the highest."
    scores = []
    for threshold in thresholds:
        chances = [left_out.chance_above(threshold, True)[sites[own], 0] for own in thirds]
        hits = [(y[own] > threshold).to(y) for own in thirds]
        event = "is 1" if y.unique().tolist() == [0, 1] else f"is above {number(threshold, 3)}"
        yield f"{name} {event} in {_shares(hits)} of them, where {_shares(chances)} were predicted."
        scores += [(hit - p).sum() ** 2 / ((p * (1 - p)).sum() + 1) for hit, p in zip(hits, chances, strict=True)]
    if special.chdtrc(len(scores), float(sum(scores))) < CHANCE and len(data.sites) == len(data.X):
        yield "Those differ by more than chance would explain, so do not rely on the predicted tails."
