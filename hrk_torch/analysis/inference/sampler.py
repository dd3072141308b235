"""Sampling a posterior under a standard normal prior, by tempered sequential Monte Carlo with emcee's moves.

The likelihood is brought in by steps, and the walkers are resampled at each, so that separate modes get their right
shares. The moves take their shape from the ensemble, and so follow a ridge.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import emcee
import numpy as np
from numpy.typing import NDArray
from scipy import optimize, spatial, special, stats

Numbers = NDArray[np.float64]
LogLikelihood = Callable[[Numbers], Numbers]

WALKERS_PER_UNKNOWN = 12
EFFECTIVE = 0.5  # the share of the walkers that each step of the tempering leaves effective
MOST_STAGES = 60
# Walkers move until their coordinates keep so much correlation with where they began, or for so many sweeps.
STAGE_MEMORY = 0.7
STAGE_SWEEPS = 8
FINAL_MEMORY = 0.4
FINAL_SWEEPS = 40
CONVERGED_MEMORY = 0.7
SNAPSHOTS = 5
SNAPSHOT_SWEEPS = 2
COMPONENTS = 48  # of a local mixture
NEIGHBOURS = 3  # of each component, for each unknown
WIDENING = 1.3  # of its covariance
ACCEPTED = 0.3  # the share of moves at which the steps are aimed


class Samples(NamedTuple):
    """Equally weighted draws, about how many independent ones they are worth, and whether the walkers mixed."""

    draws: Numbers
    effective: int
    converged: bool


class _Tuned:
    """Adapts an emcee move's `step` between its sweeps."""

    step = 0.7

    def propose(self, model: Any, state: Any) -> Any:
        state, accepted = super().propose(model, state)  # type: ignore[misc]
        self.step = min(self.step * math.exp(2 * (accepted.mean() - ACCEPTED)), 1.0)
        return state, accepted


class _Difference(_Tuned, emcee.moves.DEMove):
    """Moves along the difference between two other walkers."""

    def setup(self, coords: Numbers) -> None:
        self.g0 = self.step * 2.38 / math.sqrt(2 * coords.shape[1])


class _Autoregressive(_Tuned, emcee.moves.RedBlueMove):
    """The preconditioned Crank-Nicolson move, about the normal distribution that the other walkers follow."""

    def get_proposal(self, moved: Numbers, others: list[Numbers], random: Any) -> tuple[Numbers, Numbers]:
        rest = np.concatenate(others)
        centre = rest.mean(0)
        root = np.linalg.cholesky(_covariance(rest))
        old = np.linalg.solve(root, (moved - centre).T).T
        new = math.sqrt(1 - self.step**2) * old + self.step * random.randn(*old.shape)
        return centre + new @ root.T, ((new**2).sum(1) - (old**2).sum(1)) / 2


class _Local(emcee.moves.RedBlueMove):
    """Draws afresh from a mixture of normals, each fitted to some neighbouring walkers. It follows curved ridges."""

    def get_proposal(self, moved: Numbers, others: list[Numbers], random: Any) -> tuple[Numbers, Numbers]:
        rest = np.concatenate(others)
        d = rest.shape[1]
        whole = _covariance(rest)
        _, nearest = spatial.KDTree(rest).query(rest[:COMPONENTS], min(NEIGHBOURS * (d + 2), len(rest)))
        centres = rest[nearest].mean(1)
        roots = np.linalg.cholesky(WIDENING * np.stack([_covariance(rest[own]) for own in nearest]) + 1e-4 * whole)
        inverses = np.linalg.inv(roots)

        def log_density(Z: Numbers) -> Numbers:
            white = (Z[None] - centres[:, None]) @ inverses.transpose(0, 2, 1)
            return special.logsumexp(np.linalg.slogdet(inverses)[1][:, None] - (white**2).sum(-1) / 2, 0)

        picked = random.randint(len(centres), size=len(moved))
        new = centres[picked] + (roots[picked] @ random.randn(len(moved), d, 1))[..., 0]
        return new, log_density(moved) - log_density(new)


def _covariance(Z: Numbers) -> Numbers:
    """Return that of some walkers, which can be factored even if they are copies of a few."""
    covariance = np.atleast_2d(np.cov(Z.T))
    return covariance + np.diag(1e-9 * covariance.diagonal() + 1e-24)


def _log_prior(Z: Numbers) -> Numbers:
    return -(Z**2).sum(-1) / 2


def _log_posterior(log_likelihood: LogLikelihood, power: float, Z: Numbers) -> Numbers:
    return _log_prior(Z) + power * log_likelihood(Z)


def _rise(values: Numbers, most: float) -> float:
    """Return by how much the likelihood's power can rise, for the weights to leave enough walkers effective."""
    values = values[np.isfinite(values)]

    def excess(log_rise: float) -> float:
        return 1 / (special.softmax(math.exp(log_rise) * values) ** 2).sum() - EFFECTIVE * len(values)

    return most if excess(math.log(most)) >= 0 else math.exp(optimize.brentq(excess, -700, math.log(most)))


def _memory(before: Numbers, after: Numbers) -> Numbers:
    """Return the rank correlation of each coordinate with its earlier value."""
    first, second = (stats.rankdata(Z, axis=0) / len(Z) - 0.5 - 0.5 / len(Z) for Z in (before, after))
    return 12 * (first * second).mean(0)


def sample(log_likelihood: LogLikelihood, d: int, walkers: int, rng: np.random.Generator) -> Samples:
    """Draw from the posterior of d unknowns, given their vectorised log likelihood."""
    count = max(walkers, WALKERS_PER_UNKNOWN * d)
    Z = rng.standard_normal((count, d))
    values = log_likelihood(Z)
    if np.isfinite(values).sum() < 2 * d + 2:
        raise ValueError(
            "Next to no draw from the priors keeps the input_constraints and has a finite likelihood. Pass priors that "
            "keep them, such as rows of samples."
        )
    moves = [(_Autoregressive(), 0.25), (_Difference(sigma=0.3), 0.15), (_Local(), 0.6)]
    power = 0.0
    stages = 0
    while power < 1:
        stages += 1
        rise = 1 - power if stages == MOST_STAGES else _rise(values, 1 - power)
        power = 1.0 if rise == 1 - power else power + rise
        # Systematic resampling adds the least noise.
        kept = np.searchsorted(special.softmax(rise * values).cumsum(), (rng.random() + np.arange(count)) / count)
        kept = kept.clip(max=count - 1)
        start = Z[kept]
        seeded = np.random.RandomState(rng.integers(2**32)).get_state()
        state = emcee.State(start.copy(), _log_prior(start) + power * values[kept], random_state=seeded)
        sampler = emcee.EnsembleSampler(
            count, d, partial(_log_posterior, log_likelihood, power), moves=moves, vectorize=True
        )
        sweeps = sampler.sample(state, iterations=None, store=False, skip_initial_state_check=True)
        wanted, most = (FINAL_MEMORY, FINAL_SWEEPS) if power == 1 else (STAGE_MEMORY, STAGE_SWEEPS)
        made = 0
        while made < 2 or (made < most and _memory(start, state.coords).max() > wanted):
            state = next(sweeps)
            made = made + 1
        Z = state.coords.copy()
        values = (state.log_prob - _log_prior(Z)) / power

    memory = float(_memory(start, Z).max())
    snapshots = [Z]
    for _ in range(SNAPSHOTS - 1):
        for _ in range(SNAPSHOT_SWEEPS):
            state = next(sweeps)
        snapshots.append(state.coords.copy())
    lags = np.abs(np.subtract.outer(range(SNAPSHOTS), range(SNAPSHOTS)))
    correlation = max(float(_memory(snapshots[0], snapshots[1]).max()), 0.0)
    effective = count / (correlation**lags).mean() * (1 - max(memory, 0.0) ** 2)
    return Samples(np.concatenate(snapshots), round(effective), memory < CONVERGED_MEMORY and stages < MOST_STAGES)
