"""Designs in a box: Latin hypercubes and maximum projection designs."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.stats import qmc
from torch import Tensor

from hrk_torch.core.numerics.geometry import Seed
from hrk_torch.inputs.arrays.checks import Array, check_count, check_limit
from hrk_torch.inputs.spaces.space import Space, as_space

Matrix = NDArray[np.float64]

MAX_MAXPRO = 10_000  # its memory grows with the square of the points
EXCHANGE_WORK = 3e7  # the exchanges stop after about this many operations
LEAST_OPTIONS = 2048  # among which a design under constraints is chosen
EXCHANGE_PASSES = 3
MOST_TERM = 1e250  # a trial step can put two points on the same faces in many inputs, which would overflow
TYPICAL_GAP = math.exp(-1.5)  # between two uniform numbers; dividing by it keeps long products in range


def to_box(unit: Array, bounds: Array) -> Tensor:
    """Carry points from the unit cube into a box or a space, without rounding past its faces."""
    device = bounds.device if isinstance(bounds, Tensor) else None
    return as_space(bounds).from_unit(torch.as_tensor(unit, device=device))


def latin_hypercube(n: int, bounds: Array, seed: Seed = None) -> Tensor:
    """Return an `n x d` random Latin hypercube in the `2 x d` bounds, or in a space."""
    check_count(n, "n")
    if as_space(bounds).constraints:
        raise ValueError("A Latin hypercube cannot keep input constraints. Use maxpro.")
    return to_box(qmc.LatinHypercube(len(as_space(bounds).inputs), rng=seed).random(n), bounds)


def maxpro(n: int, bounds: Array, seed: Seed = None, *, input_constraints: Sequence[str] | None = None) -> Tensor:
    """Return an `n x d` maximum projection design, which fills every subspace of the `2 x d` bounds or the space.

    It minimises the sum over pairs of `1 / prod_k (x_ik - x_jk)^2` (Joseph, Gul and Ba 2015): first by
    exchanges within the columns of a Latin hypercube, then by moving the points continuously. With
    `input_constraints`, as `Campaign` takes them, it chooses among points that keep them.

    Examples:
        >>> maxpro(8, {"T": (900, 1500), "p": (1, 50)}, seed=0).shape
        torch.Size([8, 2])
    """
    check_count(n, "n")
    check_limit(n, MAX_MAXPRO, "maxpro was asked for {} points", "Use latin_hypercube.")
    rng = np.random.default_rng(seed)
    space = as_space(bounds).constrained(input_constraints)
    if space.constraints:
        return _among_feasible(n, space, rng).to(bounds.device if isinstance(bounds, Tensor) else None)
    design = qmc.LatinHypercube(len(space.inputs), scramble=False, rng=rng).random(n)
    if n > 2:
        _exchange(design, rng)
        # Work in units of the grid's step, so that the first trial step does not jump over a neighbour.
        limits = [(0.0, float(n))] * design.size
        options = {"maxiter": 30}
        result = minimize(
            _log_criterion, n * design.ravel(), (n,), "L-BFGS-B", jac=True, bounds=limits, options=options
        )
        design = result.x.reshape(design.shape) / n
    return to_box(design, bounds)


def _among_feasible(n: int, space: Space, rng: np.random.Generator) -> Tensor:
    """Add the point that raises the criterion least, n times, and then exchange each for the best other in turn.

    Inputs with steps must repeat their values, so every gap is widened by about one of the design's own.
    """
    points = space.sample(max(LEAST_OPTIONS, 4 * n), rng, torch.device("cpu")).unique(dim=0)
    options = space.to_unit(points).numpy()
    options = (options - options.min(0)) / np.maximum(np.ptp(options, axis=0), 1e-300)

    def terms(i: int) -> Matrix:
        own: Matrix = np.prod(TYPICAL_GAP / (np.abs(options - options[i]) + 1 / n), 1) ** 2
        own[i] = 0  # it would swamp the rest, and be lost to rounding when it is taken off again
        return own

    chosen = [int(rng.integers(len(options)))]
    totals = terms(chosen[0])
    for _ in range(1, EXCHANGE_PASSES * min(n, len(options))):
        if len(chosen) == min(n, len(options)):
            totals = totals - terms(chosen.pop(0))
        open_totals = totals.copy()
        open_totals[chosen] = np.inf
        chosen.append(int(open_totals.argmin()))
        totals = totals + terms(chosen[-1])
    return points[np.resize(chosen, n)]


def _inverse_gaps(column: Matrix) -> Matrix:
    """Return `1 / (x_i - x_j)^2` for each pair, with a diagonal of zero."""
    inverse = 1 / (np.square((column[:, None] - column) / TYPICAL_GAP) + 1e-20)
    np.fill_diagonal(inverse, 0)
    return inverse


def _pair_terms(design: Matrix) -> Matrix:
    terms = _inverse_gaps(design[:, 0])
    for column in design.T[1:]:
        terms *= _inverse_gaps(column)
        np.minimum(terms, MOST_TERM, out=terms)
    return terms


def _exchange(design: Matrix, rng: np.random.Generator) -> None:
    """Swap one coordinate of a crowded point with that of its best partner, many times, in place."""
    n, d = design.shape
    terms = _pair_terms(design)
    for _ in range(min(4 * n * d, math.ceil(EXCHANGE_WORK / n**2)) if d > 1 else 0):
        column = design[:, rng.integers(d)]
        totals = terms.sum(1)
        i = rng.choice(n, p=totals / totals.sum())
        inverse = _inverse_gaps(column)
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
