"""Weighted normal scores of the random inputs, which are the same for every design: common random numbers."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics.geometry import sobol

BANDWIDTH = 0.1  # in normal scores, over which a quantile is smoothed


class WeightedDraws(NamedTuple):
    """`n x r` scores, and their n importance weights, which sum to about 1."""

    scores: Tensor
    weights: Tensor

    @classmethod
    def plain(cls, count: int, dimension: int, rng: np.random.Generator, device: torch.device) -> "WeightedDraws":
        """Draw from the standard normal, in opposite pairs. With no dimension, one draw serves."""
        if not dimension:
            scores = torch.zeros(1, 0, dtype=torch.float64, device=device)
        else:
            half = torch.special.ndtri(sobol(count // 2, dimension, rng, device).clamp(1e-12, 1 - 1e-12))
            scores = torch.stack([half, -half], 1).flatten(0, 1)
        return cls(scores, scores.new_full((len(scores),), 1 / len(scores)))

    def towards(self, index: float, centre: Tensor | None) -> "WeightedDraws":
        """Move plain draws to a tail that begins at a reliability index.

        They are spread so as to reach that distance in every direction. Given the tail's centre, half are moved there
        instead. The others still find any further region of failure.
        """
        n, dimension = self.scores.shape
        if not dimension:
            return self
        spread = math.sqrt(1 + index**2 / dimension)
        scores = spread * self.scores
        if centre is not None:
            scores[n // 2 :] = centre + self.scores[n // 2 :]
        squares = scores.square().sum(-1)
        log_ratios = [squares * (1 - spread**-2) / 2 - dimension * math.log(spread)]
        log_ratios += [] if centre is None else [scores @ centre - centre.square().sum() / 2]
        return WeightedDraws(scores, self.weights / torch.stack(log_ratios).exp().mean(0))

    def near_quantile(self, values: Tensor, probability: float) -> Tensor:
        """Return the weights whose sum with `k x n` values is their smoothed lower quantile."""
        order = values.argsort(-1)
        below = torch.special.ndtri(self.weights[order].cumsum(-1)[:, :-1].clamp(0, 1))
        steps = torch.special.ndtr((below - torch.special.ndtri(below.new_tensor(probability))) / BANDWIDTH)
        ones = torch.ones_like(values[:, :1])
        return torch.empty_like(values).scatter(-1, order, steps.diff(dim=-1, prepend=0 * ones, append=ones))
