"""Designs in a box: Sobol points, Latin hypercubes and maximum projection designs."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.stats import qmc
from torch import Tensor

from hrk_torch.inputs.checks import Array, as_bounds, check_count

Seed = int | np.random.Generator | None
Matrix = NDArray[np.float64]

EXCHANGE_WORK = 3e7  # the exchanges stop after about this many operations
TYPICAL_GAP = math.exp(-1.5)  # between two uniform numbers; dividing by it keeps long products in range


def to_box(unit: Array, box: Tensor) -> Tensor:
    """Carry points from the unit cube into a box, without rounding past its faces."""
    return (box[0] + torch.as_tensor(unit, device=box.device) * (box[1] - box[0])).clamp(box[0], box[1])


def sobol(n: int, box: Tensor, seed: Seed) -> Tensor:
    """Return n scrambled Sobol points in a checked box."""
    return to_box(qmc.Sobol(box.shape[1], rng=seed).random_base2(math.ceil(math.log2(n)))[:n], box)


def latin_hypercube(n: int, bounds: Array, seed: Seed = None) -> Tensor:
    """Return an `n x d` random Latin hypercube in the `2 x d` bounds."""
    check_count(n, "n")
    box = as_bounds(bounds)
    return to_box(qmc.LatinHypercube(box.shape[1], rng=seed).random(n), box)


def maxpro(n: int, bounds: Array, seed: Seed = None) -> Tensor:
    """Return an `n x d` maximum projection design, which fills every subspace of the `2 x d` bounds.

    It minimises the sum over pairs of `1 / prod_k (x_ik - x_jk)^2` (Joseph, Gul and Ba 2015): first by
    exchanges within the columns of a Latin hypercube, then by moving the points continuously.
    """
    check_count(n, "n")
    box, rng = as_bounds(bounds), np.random.default_rng(seed)
    design = qmc.LatinHypercube(box.shape[1], scramble=False, rng=rng).random(n)
    if n > 2:
        _exchange(design, rng)
        # Work in units of the grid's step, so that the first trial step does not jump over a neighbour.
        limits, options = [(0.0, float(n))] * design.size, {"maxiter": 30}
        result = minimize(
            _log_criterion, n * design.ravel(), (n,), "L-BFGS-B", jac=True, bounds=limits, options=options
        )
        design = result.x.reshape(design.shape) / n
    return to_box(design, box)


def _inverse_gaps(column: Matrix) -> Matrix:
    """Return `1 / (x_i - x_j)^2` for each pair, with a diagonal of zero."""
    inverse = 1 / (np.square((column[:, None] - column) / TYPICAL_GAP) + 1e-20)
    np.fill_diagonal(inverse, 0)
    return inverse


def _pair_terms(design: Matrix) -> Matrix:
    terms = _inverse_gaps(design[:, 0])
    for column in design.T[1:]:
        terms *= _inverse_gaps(column)
    return terms


def _exchange(design: Matrix, rng: np.random.Generator) -> None:
    """Swap one coordinate of a crowded point with that of its best partner, many times, in place."""
    (n, d), terms = design.shape, _pair_terms(design)
    for _ in range(min(4 * n * d, math.ceil(EXCHANGE_WORK / n**2)) if d > 1 else 0):
        column, totals = design[:, rng.integers(d)], terms.sum(1)
        i, inverse = rng.choice(n, p=totals / totals.sum()), _inverse_gaps(column)
        others = np.divide(terms, inverse, out=np.zeros_like(terms), where=inverse > 0)
        change = inverse @ others[i] + others @ inverse[i] - totals[i] - totals + 2 * terms[i]
        change[i] = 0
        j = change.argmin()
        column[[i, j]] = column[[j, i]]
        terms = others * _inverse_gaps(column)


def _log_criterion(flat: Matrix, n: int) -> tuple[float, Matrix]:
    design = flat.reshape(n, -1) / n
    terms = _pair_terms(design)
    pulls = [(terms * _inverse_gaps(column) * (column[:, None] - column)).sum(1) for column in design.T]
    return math.log(terms.sum()), -4 * np.stack(pulls, 1).ravel() / (n * terms.sum() * TYPICAL_GAP**2)
