"""Inputs that never vary apart from one another, such as fractions that add up to one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.spaces.expressions import written
from hrk_torch.inputs.spaces.kinds import Categorical, Real
from hrk_torch.inputs.spaces.space import Space

SPARE_SITES = 4  # beyond the number of inputs. With fewer, inputs look tied by chance
MOST_SITES = 2_000
TIGHT = 0.03  # of the scatter that independent inputs would leave about a fitted plane
BROKEN = 0.15  # of an input's standard deviation: how far from a tie a point is off it
LOOSE_SUM = 0.03  # of the least term's standard deviation: that of a sum which the runs keep
PROBES = 64  # points of a space, at which it is seen whether it keeps a tie
FORMS = "values", "logarithms", "ranks"


@dataclass(frozen=True)
class Tie:
    """In every run, the last of some inputs is an affine function of the others, in one of `FORMS`.

    Attributes:
        columns: The k inputs' positions.
        form: What is affine.
        runs: The `n x k` values of those inputs.
        normal: The k coefficients whose sum with the standardised form is about zero.
    """

    columns: list[int]
    form: str
    runs: Tensor
    normal: Tensor

    def is_broken_by(self, X: Tensor) -> Tensor:
        """Say which of `n x d` points are off the tie."""
        residual = _standardized(X[:, self.columns], self.runs, self.form) @ self.normal
        return ~(residual.abs() < BROKEN)

    def in_words(self, labels: Sequence[str]) -> str:
        """Name the inputs."""
        *others, last = (labels[i] for i in self.columns)
        return f"{last} follows from {listing(others)}"


def _in_form(X: Tensor, runs: Tensor, form: str) -> Tensor:
    if form == "logarithms":
        return torch.where((runs > 0).all(0), X.log(), X)
    if form == "ranks":
        ordered = runs.T.sort().values.contiguous()
        points = X.T.contiguous()
        return (torch.searchsorted(ordered, points) + torch.searchsorted(ordered, points, right=True)).T.to(X)
    return X


def _standardized(X: Tensor, runs: Tensor, form: str) -> Tensor:
    sd, mean = torch.std_mean(_in_form(runs, runs, form), 0)
    return (_in_form(X, runs, form) - mean) / sd


def find_ties(space: Space, sites: Tensor) -> list[Tie]:
    """Return a tie for each input that follows from earlier ones, at all of `n x d` distinct points."""
    sites = sites.detach()[:: math.ceil(len(sites) / MOST_SITES)]
    varies = (sites != sites[0]).any(0).tolist()
    free = [i for i, one in enumerate(space.inputs) if varies[i] and not isinstance(one, Categorical)]
    ties = []
    for form in FORMS:
        while tie := _first_tie(sites, free, form):
            ties.append(tie)
            free.remove(tie.columns[-1])
    return ties


def _first_tie(sites: Tensor, columns: list[int], form: str) -> Tie | None:
    n = len(sites)
    columns = columns[: max(n - 2 * SPARE_SITES if form == "ranks" else n - SPARE_SITES, 0)]
    if len(columns) < 2:
        return None
    runs = sites[:, columns]
    triangle = torch.linalg.qr(_standardized(runs, runs, form), mode="r").R
    # The diagonal has each column's residual about the earlier ones. For independent inputs it is `sqrt(n - 1 - j)`.
    expected = (n - 1 - torch.arange(len(columns), device=sites.device)).sqrt()
    tied = (triangle.diagonal().abs() < TIGHT * expected).nonzero()[:, 0].tolist()
    if not tied:
        return None
    j = tied[0]
    slopes = torch.linalg.solve_triangular(triangle[:j, :j], triangle[:j, j, None], upper=True)[:, 0]
    normal = torch.cat([-slopes, slopes.new_ones(1)])
    takes_part = (normal.abs() > TIGHT).nonzero()[:, 0].tolist()
    return Tie([columns[i] for i in takes_part], form, runs[:, takes_part], normal[takes_part])


def undeclared(ties: Sequence[Tie], space: Space) -> list[Tie]:
    """Return the ties that the space's constraints do not explain."""
    if not ties or not space.constraints:
        return list(ties)
    points = space.sample(PROBES, 0, ties[0].runs.device)
    return [tie for tie in ties if tie.is_broken_by(points).any()]


def missing_constraints(space: Space, sites: Tensor) -> list[str]:
    """Return, as input constraints, the weighted sums that `n x d` runs all keep, and the space does not."""
    sums = [(tie.columns, tie.normal / tie.runs.std(0)) for tie in find_ties(space, sites) if tie.form == "values"]
    varying = [i for i, one in enumerate(space.inputs) if isinstance(one, Real) and len(sites[:, i].unique()) > 2]
    if not sums and len(varying) > 1:  # too few runs to fit a plane can still show a plain sum
        sums = [(varying, torch.ones_like(sites[0, varying]))]
    texts = []
    for columns, weights in sums:
        weights = weights / weights[weights.abs().argmin()]
        weights = weights.new_tensor([float(f"{weight:.3g}") for weight in (weights * weights[0].sign()).tolist()])
        weights = torch.where((weights - weights.round()).abs() < TIGHT, weights.round(), weights)
        totals = sites[:, columns] @ weights
        scatter = LOOSE_SUM * (sites[:, columns].std(0) * weights).abs().min()
        if totals.std() < scatter < (space.sample(PROBES, 0, sites.device)[:, columns] @ weights).std():
            terms = " + ".join(_term(w, space.labels[i]) for i, w in zip(columns, weights.tolist(), strict=True))
            total = round(float(totals.median()), -math.floor(math.log10(scatter)))
            texts.append(f"{terms.replace('+ -', '- ')} == {total + 0.0:.12g}")
    return texts


def _term(weight: float, label: str) -> str:
    return {1.0: "", -1.0: "-"}.get(weight, f"{weight:g} * ") + written(label)


def ties_in_words(ties: Sequence[Tie], labels: Sequence[str]) -> str:
    """Say which inputs are tied."""
    return f"The inputs are tied: in every run, {'; '.join(tie.in_words(labels) for tie in ties)}."
