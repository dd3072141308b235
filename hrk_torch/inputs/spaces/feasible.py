"""Uniform samples of the part of a unit cube in which a violation is zero, however small or curved that part is.

A large part is sampled by rejection. A small one is reached by subset simulation (Au and Beck 2001), whose chains move
by differential evolution (ter Braak 2006). Polytope samplers would serve neither curved faces nor steps.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics.geometry import Seed, sobol

Violation = Callable[[Tensor], Tensor]  # of each of `n x d` points

CHAINS = 1024
LEAST_SHARE = 1 / 32  # of the cube, at which rejection is quick enough
SURVIVING = 0.25  # the share of the chains from which each stage starts
MOVES = 12  # of each chain at each stage, beside one for each dimension
MOST_STAGES = 400
PATIENCE = 3  # stages that bring the violation no lower, after which the part is taken to be empty
THINNEST = 1e-9  # the violation below which a part that still has no point has no volume


class EmptyRegion(Exception):
    """No point was found."""


class Sampler:
    """Finds the part once, and then draws from it. It works on the CPU."""

    def __init__(self, violation: Violation, dimension: int) -> None:
        self._violation = violation
        points = sobol(CHAINS, dimension, 0, torch.device("cpu"))
        self._share = float((violation(points) == 0).double().mean())
        self._chains = points if self._share >= LEAST_SHARE else self._narrowed(points, np.random.default_rng(0))

    def draw(self, n: int, seed: Seed) -> Tensor:
        """Return n points."""
        rng = np.random.default_rng(seed)
        if self._share < LEAST_SHARE:
            starts = self._chains[np.resize(rng.permutation(CHAINS), n)]
            return self._moved(starts, self._chains, 0.0, rng)
        kept = self._chains[:0]
        while len(kept) < n:
            points = sobol(math.ceil(1.2 * n / self._share), kept.shape[-1], rng, kept.device)
            kept = torch.cat([kept, points[self._violation(points) == 0]])
        return kept[:n]

    def _narrowed(self, chains: Tensor, rng: np.random.Generator) -> Tensor:
        """Lower the violation that the chains may have, stage by stage, to zero."""
        threshold = math.inf
        stalls = 0
        for _ in range(MOST_STAGES):
            violations = self._violation(chains)
            lower = violations[violations < threshold]
            next_threshold = float(lower.quantile(SURVIVING, interpolation="lower")) if len(lower) else threshold
            stalls = stalls + 1 if next_threshold > 0.999 * threshold else 0
            is_stuck = stalls >= PATIENCE or next_threshold < THINNEST
            if is_stuck and violations.min() > 0:
                break
            threshold = 0.0 if is_stuck else next_threshold
            survivors = chains[violations <= threshold]
            chains = self._moved(survivors[np.resize(rng.permutation(len(survivors)), CHAINS)], chains, threshold, rng)
            if threshold == 0:
                return self._moved(chains, chains, threshold, rng)
        raise EmptyRegion

    def _moved(self, points: Tensor, guides: Tensor, threshold: float, rng: np.random.Generator) -> Tensor:
        """Make Metropolis moves along differences between guides, in all coordinates or in about two."""
        n, d = points.shape
        for _ in range(MOVES + d):
            first, second = rng.integers(len(guides), size=(2, n))
            is_moved = rng.random((n, d)) < rng.choice([1, 2 / d, 2 / d], size=(n, 1))
            lengths = is_moved * np.exp(rng.uniform(math.log(0.1), 0, (n, 1)))
            trial = points + torch.from_numpy(lengths) * (guides[first] - guides[second])
            is_taken = ((trial >= 0) & (trial <= 1)).all(-1) & (self._violation(trial.clamp(0, 1)) <= threshold)
            points = torch.where(is_taken[:, None], trial, points)
        return points
