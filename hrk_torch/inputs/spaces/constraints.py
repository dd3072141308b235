"""Constraints between inputs. Each equality is solved for one input, which then follows from the rest."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.numerics.geometry import sobol
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.spaces.conditions import Conditions
from hrk_torch.inputs.spaces.expressions import Comparison, parse
from hrk_torch.inputs.spaces.kinds import SAME_POINT, Categorical, Input, Real, is_held

PROBES = 64  # points at which the size of each constraint is taken
ROUNDING = 1e-13  # of the size of its sides
ROUNDED_SUM = 2e-3  # of its spread: by how much a run that was typed with a few digits may miss an equality
UNDEFINED = 1e6  # the violation where a formula has no value


class _Rule(NamedTuple):
    comparison: Comparison
    spread: float  # of its excess, over the box
    rounding: float  # the excess that may be blamed on arithmetic


def checked_constraints(texts: Sequence[str] | str | None) -> list[str]:
    """Return a user's `input_constraints`."""
    if texts is None:
        return []
    if isinstance(texts, str):
        return [texts]
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise ValueError('input_constraints must be a list of texts, as in ["a + b + c == 1", "h_tip <= h_root"].')
    return list(texts)


def no_point_keeps(texts: Sequence[str]) -> ValueError:
    """Return the error for an empty region."""
    return ValueError(
        f"No point was found that keeps the input constraints {listing(map(repr, texts), 20)}. Check them against the "
        "inputs' ranges and steps, and write an equality with ==, and not as two inequalities."
    )


class Constraints:
    """The checked `input_constraints` of some inputs. One holds wherever an input that it names does not exist.

    Attributes:
        dependents: The inputs that the equalities settle, from among any in `may_depend`.
        solution: For each, the d coefficients and the constant whose sum with a point is minus its value.
        columns: All that the constraints depend on.
    """

    @torch.inference_mode(False)
    def __init__(
        self,
        texts: Sequence[str],
        inputs: Sequence[Input],
        labels: Sequence[str],
        conditions: Conditions,
        may_depend: set[int] | None = None,
    ):
        reals = {i for i, one in enumerate(inputs) if isinstance(one, Real)}
        self._may_depend = reals if may_depend is None else reals & may_depend
        self._inputs = inputs
        self._labels = labels
        self._conditions = conditions
        self._held = {i for i, one in enumerate(inputs) if is_held(one)}
        comparisons = [comparison for text in texts for comparison in parse(text, labels)]
        for comparison in comparisons:
            self._check(comparison)
        self._named = {i for comparison in comparisons for i in comparison.columns}
        self.columns = sorted(self._named | conditions.parents(self._named))

        units = sobol(PROBES, len(inputs), 0, torch.device("cpu"))
        probes = self._numbers(torch.stack([one.from_unit(u) for one, u in zip(inputs, units.T, strict=True)], -1))
        self._rules = [self._rule(comparison, probes) for comparison in comparisons]
        self.dependents, self.solution = self._eliminate(probes)

    def _check(self, comparison: Comparison) -> None:
        start = f"The input constraint {comparison.text!r}"
        if not comparison.columns:
            raise ValueError(f"{start} names no input. Correct it.")
        for i in comparison.columns:
            one = self._inputs[i]
            if isinstance(one, Categorical) and any(isinstance(level, str) for level in one.levels):
                raise ValueError(f"{start} names {self._labels[i]}, whose levels are text. Use only_if for those.")
            if comparison.relation == "==" and one.only_if:
                raise ValueError(f"{start} names {self._labels[i]}, which does not always exist. Drop its only_if.")
        degree = max(comparison.left.degree(self._held), comparison.right.degree(self._held))
        if comparison.relation == "==" and degree > 1:
            raise ValueError(
                f"{start} is an equality that is not linear. Drop one of its inputs, and let the simulator find it."
            )

    def _numbers(self, X: Tensor) -> Tensor:
        """Put each level in the place of its index."""
        categories = [(i, one) for i in self._named if isinstance(one := self._inputs[i], Categorical)]
        numbers = X.clone() if categories else X
        for i, one in categories:
            numbers[..., i] = X.new_tensor(one.levels)[X[..., i].round().long()]
        return numbers

    def _rule(self, comparison: Comparison, probes: Tensor) -> _Rule:
        excess = comparison.excess(probes).nan_to_num(torch.nan, torch.nan, torch.nan)
        size = float(torch.maximum(comparison.left(probes).abs(), comparison.right(probes).abs()).nanmedian())
        spread = float((excess - excess.nanmedian()).abs().nanmedian())
        size = size if 0 < size < torch.inf else 1.0
        spread = spread if spread > 0 else size
        is_exact = comparison.relation != "==" and not all(self._inputs[i].is_discrete for i in comparison.columns)
        return _Rule(comparison, spread, 0.0 if is_exact else ROUNDING * (size + spread))

    def _row(self, comparison: Comparison, point: Tensor) -> Tensor:
        """Return the d coefficients of a linear excess, and then its constant, which takes in the held inputs."""
        is_free = torch.tensor([i not in self._held for i in range(len(point))], device=point.device)
        origin = torch.where(is_free, 0.0, point)
        slopes = torch.func.grad(comparison.excess)(origin)
        return torch.cat([torch.where(is_free, slopes, 0.0), comparison.excess(origin)[None]])

    def _eliminate(self, probes: Tensor) -> tuple[list[int], Tensor]:
        """Return the dependent inputs, and their rows of the reduced row echelon form (Gauss-Jordan elimination)."""
        spans = probes.amax(0) - probes.amin(0)
        dependents: list[int] = []
        rows = probes.new_zeros(0, len(spans) + 1)
        for comparison in (rule.comparison for rule in self._rules if rule.comparison.relation == "=="):
            given = self._row(comparison, probes[0])
            row = given - given[dependents] @ rows
            effects = (row[:-1].abs() * spans).tolist()
            least = 1e-10 * float((given[:-1].abs() * spans).max())
            options = [i for i, effect in enumerate(effects) if effect > least and i in self._may_depend]
            if options:  # otherwise it repeats or contradicts the others, or has only levels, and sampling will tell
                pivot = min(options, key=lambda i, row=row, effects=effects: self._unfitness(i, row, effects))  # type: ignore[misc]
                row = row / row[pivot]
                rows = torch.cat([rows - rows[:, pivot, None] * row, row[None]])
                dependents.append(pivot)
        rows[:, dependents] = 0
        return dependents, rows

    def _unfitness(self, i: int, row: Tensor, effects: list[float]) -> tuple[float, bool, float]:
        """The input that can best make up any sum has the finest steps, no logarithm, and the widest range."""
        one = self._inputs[i]
        assert isinstance(one, Real)
        return one.spacing * abs(float(row[i])), one.log, -effects[i]

    def _required(self, X: Tensor) -> Tensor:
        """Return the values that the equalities ask of the dependent inputs."""
        solution = self.solution.to(X)
        return -(self._numbers(X) @ solution[:, :-1].T + solution[:, -1])

    def solved(self, X: Tensor) -> Tensor:
        """Return points whose dependent inputs are as near as they can be to what the equalities ask."""
        if not self.dependents:
            return X
        columns = list(X.unbind(-1))
        for i, required in zip(self.dependents, self._required(X).unbind(-1), strict=True):
            columns[i] = self._inputs[i].nearest(required)  # type: ignore[union-attr]
        return torch.stack(columns, -1)

    def _excesses(self, X: Tensor) -> list[Tensor]:
        """Return each rule's excess, over its spread."""
        numbers = self._numbers(X)
        excesses = [rule.comparison.excess(numbers) / rule.spread for rule in self._rules]
        if self._conditions:
            exists = self._conditions.exist(X)
            applies = (exists[..., list(rule.comparison.columns)].all(-1) for rule in self._rules)
            excesses = [torch.where(mask, excess, -1.0) for mask, excess in zip(applies, excesses, strict=True)]
        return [excess.nan_to_num(UNDEFINED, UNDEFINED, -UNDEFINED) for excess in excesses]

    def violations(self, X: Tensor, are_rounded: bool = False) -> Tensor:
        """Return by how much `batch x d` points break each comparison, or 0. Runs that users tell may be rounded."""
        violations = []
        for rule, excess in zip(self._rules, self._excesses(X), strict=True):
            rounding = rule.rounding / rule.spread
            if rule.comparison.relation == "==":
                violations.append(excess.abs() - (ROUNDED_SUM if are_rounded else rounding))
            elif rule.comparison.relation == "<":
                violations.append(excess + max(rounding, ROUNDING))
            else:
                violations.append(excess - (SAME_POINT if are_rounded else rounding))
        return torch.stack(violations, -1).clamp_min(0)

    def with_slack(self) -> list[tuple[Comparison, float]]:
        """Return each comparison, with the excess that is forgiven in a point which a user has typed."""
        shares = (ROUNDED_SUM if rule.comparison.relation == "==" else SAME_POINT for rule in self._rules)
        return [(rule.comparison, share * rule.spread) for rule, share in zip(self._rules, shares, strict=True)]

    def margins(self, X: Tensor) -> Tensor:
        """Return smooth values that are all positive inside the region: for its inequalities and dependent inputs."""
        pairs = zip(self._rules, self._excesses(X), strict=True)
        margins = [-excess for rule, excess in pairs if rule.comparison.relation != "=="]
        for i, required in zip(self.dependents, self._required(X).unbind(-1), strict=True):
            one = self._inputs[i]
            if not one.is_discrete:
                share = (required - one.low) / (one.high - one.low)
                margins += [share, 1 - share]
        return torch.stack(margins, -1) if margins else X[..., :0]

    def broken_by(self, X: Tensor) -> list[str]:
        """Return the texts of those that some of `n x d` rounded points break."""
        is_broken = self.violations(X, are_rounded=True).any(0).tolist()
        return list(dict.fromkeys(rule.comparison.text for rule, no in zip(self._rules, is_broken, strict=True) if no))
