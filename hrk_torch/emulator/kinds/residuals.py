"""The scatter of a random output's runs, from their left-out residuals: its variance, and its whole distribution."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from hrk_torch.core.likelihoods.base import Normal
from hrk_torch.core.numerics.batches import all_members, evenly
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.posterior.run_table import Dispersion, RunTable, carried, table_scores
from hrk_torch.core.runs import Runs
from hrk_torch.emulator.choosing.tuning import LATENT

POWERS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0, 2.25, 2.5)
SCALE_STEPS = 12
MOST_RUNS = 4_000  # whose residuals make a table
ROWS = 24  # of a table, at quantiles of the predicted means, and as many evenly spaced
LOW_ROWS = 8  # towards a floor
STEEPEST_TILT = 8.0
TILT_STEPS = 24


class Residuals(NamedTuple):
    """N runs beside their left-out predictions.

    Attributes:
        y: Their values.
        mean: The means that the other runs predict.
        error: The variances of those means.
        relative: What the inputs multiply the variance function by.
    """

    y: Tensor
    mean: Tensor
    error: Tensor
    relative: Tensor

    def sd(self, dispersion: Dispersion) -> Tensor:
        """Return the standard deviations of the residuals."""
        return (dispersion(self.mean) * self.relative + self.error).sqrt()


def without_each_run(runs: Runs, predicted: Normal, noise: Tensor) -> Normal:
    """Return each run's mean given all the other runs, from the sites' left-out means and the variance of a run there.

    Without its own replicates, a site's one error would pass for the scatter of each of them.
    """
    site = runs.groups.of_run
    others = site.bincount()[site] - 1
    their_mean = (runs.groups.total(runs.y)[:, site] - runs.y) / others.clamp_min(1)
    mean, error, noise = (part[:, site] for part in (*predicted, noise))
    share = others * error / (others * error + noise + TINY)
    return Normal(mean.lerp(their_mean, share), (1 - share) * error)


def fit_dispersion(residuals: Residuals, is_positive: bool) -> Dispersion:
    """Return the variance function under which the residuals are likeliest. Without a sign it is constant."""
    y, mean, error, relative = residuals
    offset = LATENT.offset * y.mean() + TINY if is_positive else y.new_ones(())
    powers = y.new_tensor(POWERS if is_positive else [0.0])[:, None]
    shapes = Dispersion(y.new_ones(()), powers, offset)(mean) * relative
    squares = (y - mean).square() + 1e-12 * y.square().mean() + TINY
    scales = (squares / shapes).mean(-1, keepdim=True)
    for _ in range(SCALE_STEPS):
        total = scales * shapes + error
        scales = (
            scales * (shapes * squares / total.square()).sum(-1, keepdim=True) / (shapes / total).sum(-1, keepdim=True)
        )
    total = scales * shapes + error
    best = ((squares / total + total.log()).sum(-1) + (powers[:, 0] - 1).square()).argmin()
    return Dispersion(scales[best], powers[best], offset[None])


def _rows(means: Tensor, floor: float, ceiling: float, sd: float) -> Tensor:
    """Return the means at which to tabulate: where the runs are, evenly, and down to any floor."""
    shares = torch.linspace(0, 1, ROWS, dtype=means.dtype, device=means.device)
    low = means.min()
    rows = torch.cat([means.quantile(shares), low + shares * (means.max() - low + sd / 10)])
    if math.isfinite(floor):
        rows = torch.cat([rows, floor + (rows.median() - floor) * 0.3 ** (1 + all_members(rows[:LOW_ROWS]))])
    return rows.clamp(floor + 1e-6 * sd, ceiling - 1e-6 * sd).unique()


def _tilted(log_weights: Tensor, scores: Tensor) -> Tensor:
    """Tilt each row of weights exponentially, as little as gives its scores a mean of zero."""
    tilt = torch.full_like(scores[:, :1], -STEEPEST_TILT)
    for step in range(TILT_STEPS):
        trial = tilt + STEEPEST_TILT / 2**step
        is_short = ((log_weights + trial * scores).softmax(-1) * scores).sum(-1, keepdim=True) < 0
        tilt = torch.where(is_short, trial, tilt)
    return (log_weights + tilt * scores).softmax(-1)


def _textbook_quantiles(table: RunTable, scores: Tensor) -> Tensor:
    """Return those of the usual distribution with each row's mean and variance, which supplies the far tails."""
    mean = table.means[:, None].cpu().numpy()
    variance = table.dispersion(table.means)[:, None].cpu().numpy()
    z = scores.cpu().numpy()
    values = mean + np.sqrt(variance) * z
    if math.isfinite(floor := float(table.floor)):
        excess = mean - floor
        if table.is_whole:
            success = np.minimum(excess / variance, 1 - 1e-6)
            counts = floor + stats.nbinom.ppf(special.ndtr(z), excess * success / (1 - success), success)
            values = np.where((variance < excess) & (excess > 1), values, counts)
        else:
            values = floor + variance / excess * special.gammaincinv(excess**2 / variance, special.ndtr(z))
            values = np.maximum(values, np.nextafter(floor + TINY, np.inf))
    return _as_runs(scores.new_tensor(values), table)


def _as_runs(values: Tensor, table: RunTable) -> Tensor:
    return (values.round() if table.is_whole else values).clamp(table.floor, table.ceiling)


def _carried_to_rows(residuals: Residuals, table: RunTable) -> Tensor:
    """Return each run as it would be at each row's mean. One on a bound stays there, and no other gets there."""
    y = residuals.y
    rows = table.means[:, None]
    stretch = table.dispersion(rows).sqrt() / residuals.sd(table.dispersion)
    values = _as_runs(carried(y, residuals.mean, rows, stretch, table.floor), table)
    if table.is_whole and (y == table.floor).any():
        values = values.maximum(table.floor + 1)
    return torch.where((y == table.floor) | (y == table.ceiling), y, values)


def tabulate(residuals: Residuals, dispersion: Dispersion, floor: float, ceiling: float, is_whole: bool) -> RunTable:
    """Return the distribution of a run at each mean: that of the residuals of the runs whose own mean is near."""
    residuals = Residuals._make(part[evenly(all_members(residuals.y), MOST_RUNS)] for part in residuals)
    y, means, *_ = residuals
    rows = _rows(means, floor, ceiling, float(dispersion(means).mean().sqrt()))
    table = RunTable(
        dispersion, rows, rows, y.new_tensor([floor]), y.new_tensor([ceiling]), y.new_tensor([is_whole]) > 0
    )

    ordered = means.sort().values
    gaps = (torch.searchsorted(ordered, rows)[:, None] - torch.searchsorted(ordered, means)).to(y) / len(y)
    nearness = -(gaps / (LATENT.bandwidth * (300 / len(y)) ** 0.2)).square() / 2
    values = _carried_to_rows(residuals, table)
    weights = _tilted(nearness, (values - rows[:, None]) / dispersion(rows)[:, None].sqrt())

    scores = table_scores(y)
    chances = torch.special.ndtr(scores)
    textbook = _textbook_quantiles(table, scores)
    if not is_whole:  # no textbook distribution has the atom
        textbook = torch.where(chances < (weights * (values == floor)).sum(-1, keepdim=True), floor, textbook)
    density = (-scores.square() / 2).softmax(-1).expand_as(textbook)
    share = LATENT.prior_runs / (LATENT.prior_runs + 1 / weights.square().sum(-1, keepdim=True))
    pooled, order = torch.cat([values, textbook], -1).sort(-1)
    below = torch.cat([(1 - share) * weights, share * density], -1).gather(-1, order).cumsum(-1)
    places = torch.searchsorted(below, chances.expand_as(textbook).contiguous()).clamp_max(pooled.shape[-1] - 1)
    return table._replace(quantiles=pooled.gather(-1, places))
