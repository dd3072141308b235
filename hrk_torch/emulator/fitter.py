"""From an `Emulator`'s runs to its choices: screening, choosing, starting warm, and cross-validating."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from hrk_torch.core.noise.unknown import UnknownNoise
from hrk_torch.core.numerics.batches import all_members, flatten, select, unflatten
from hrk_torch.core.numerics.geometry import scattered_order
from hrk_torch.core.posterior.warp import Link
from hrk_torch.core.runs import Runs
from hrk_torch.emulator.choices import Choices, of_outputs
from hrk_torch.emulator.choosing import blocks, selection
from hrk_torch.emulator.choosing.blocks import Plan
from hrk_torch.emulator.choosing.fidelities import unhelpful_levels
from hrk_torch.emulator.choosing.selection import Setting
from hrk_torch.emulator.choosing.sizes import level_sizes, sized, with_sizes
from hrk_torch.emulator.choosing.tuning import SET_ASIDE, WEIGHTS, Outliers
from hrk_torch.emulator.encoding import Encoding, run_levels
from hrk_torch.emulator.forms import Task
from hrk_torch.emulator.kinds.base import Kind
from hrk_torch.emulator.kinds.scattered import Scattered
from hrk_torch.emulator.screening import unhelpful_level
from hrk_torch.emulator.suspects import Contradicted, contradicted_runs
from hrk_torch.emulator.units import units_of
from hrk_torch.emulator.warps import candidate_warps
from hrk_torch.inputs.runs.dataset import Dataset
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.models.observations.response import Response
from hrk_torch.models.surrogate import check_fitted
from hrk_torch.models.units import Units
from hrk_torch.models.validation import Fold

FOLDS = 5
MOST_TOGETHER = 2**20  # correlations of all the folds, up to which they are fitted as one batch
MOST_SET_ASIDE = 0.25  # of the runs that are kept. With more, they are no rare mistakes


@dataclass(frozen=True)
class FitResult:
    """The runs that a fit has used, its choices, and the number of sites on which those were made."""

    dataset: Dataset
    choices: Choices
    chosen_on: int


@dataclass(frozen=True)
class Fitter:
    """Some runs, and all that is settled before any choice is made.

    Attributes:
        dataset: The runs.
        space: Their inputs, as they are modelled.
        units: What carries the user's points to those inputs.
        shape: The batch shape, followed by the number of outputs if there are several.
        setting: The noise, the solver, and what shows progress.
    """

    dataset: Dataset
    space: Space
    units: Units
    shape: torch.Size
    setting: Setting

    @cached_property
    def runs(self) -> Runs:
        """The runs as a flat batch, before the choice of any transform."""
        return flatten(self.units.runs(self.dataset), self.shape)

    @property
    def _is_batch(self) -> bool:
        return self.dataset.Y.dim() > 2

    def _shaped(self, choices: Choices) -> Choices:
        """Give flat choices the model's shape. That of several outputs with no batch is flat."""
        return choices if len(self.shape) == 1 else unflatten(choices, self.shape)

    def unfitted(self, is_noisy: bool) -> FitResult:
        """Return a guess, by which the model can predict before it is fitted."""
        guess = selection.unfitted(self.runs, Encoding.of(self.space, self.runs.X), is_noisy)
        return FitResult(self.dataset, self._shaped(guess), 0)

    def fit(self, earlier: FitResult | None, robust: bool) -> FitResult:
        """Screen the runs, and make the choices for those that are left."""
        if not robust:
            return self._without_unhelpful_levels()._choose(earlier)  # noqa: SLF001
        # The runs are judged first, or one wrong run would make its whole level seem useless.
        outcome = self._choose_robustly(earlier)
        rest = replace(self, dataset=outcome.dataset)._without_unhelpful_levels()  # noqa: SLF001
        return outcome if rest.dataset is outcome.dataset else rest._choose_robustly(None)  # noqa: SLF001

    def _without_unhelpful_levels(self) -> "Fitter":
        if self.space.fidelity is None or self._is_batch:
            return self
        data = self.dataset
        masks = unhelpful_levels(self.runs, self.space, self.setting.scouting_noise)
        for level in masks.any(0).nonzero()[:, 0].tolist():
            is_at_level = data.X[:, self.space.fidelity_column, None] == level
            data = data.setting_aside(is_at_level & masks[:, level] & data.Y.isfinite(), unhelpful_level(level))
        return replace(self, dataset=data)

    def _choose_robustly(self, earlier: FitResult | None) -> FitResult:
        outcome = self._choose(earlier)
        data = self.dataset
        is_wrong = torch.zeros_like(data.Y, dtype=torch.bool)
        for output, run, _ in self.contradicted(outcome.choices, self._response(outcome.choices), SET_ASIDE, None):
            together = next((curve.outputs for curve in data.curves.values() if output in curve.points), output)
            is_wrong[run, together] = True
        is_wrong &= data.Y.isfinite()
        so_far = len({one.row for one in data.omitted if one.reason == "contradicted"})
        if not is_wrong.any() or so_far >= MOST_SET_ASIDE * len(is_wrong):
            return outcome
        return replace(self, dataset=data.setting_aside(is_wrong, "contradicted"))._choose_robustly(None)  # noqa: SLF001

    def contradicted(
        self, choices: Choices, response: Response, rule: Outliers, among: Tensor | None
    ) -> list[Contradicted]:
        """Return the runs that the others contradict under some choices, at some sites or at all."""
        noise = UnknownNoise(is_declared=True) if self.setting.noise.is_known else self.setting.noise
        transforms = flatten(replace(choices, blocks=(), link=None), self.shape)
        runs = replace(self.runs, gradients=None)
        return contradicted_runs(response, self.dataset, runs, transforms, noise, rule, among, self._evident_kinds)

    def _response(self, choices: Choices) -> Response:
        units = units_of(self.units, choices)
        task = Task(units.runs(self.dataset), self.setting.noise, self.setting.solver)
        return Response(choices.posterior(task, units.to_members(self.dataset.Y)), units)

    def _choose(self, earlier: FitResult | None) -> FitResult:
        if earlier is not None and (choices := self._refit(earlier)) is not None:
            chosen_on = earlier.chosen_on
        else:
            choices = self._select(self._plan)
            chosen_on = self.runs.X.shape[-2]
        for block in choices.blocks:
            check_fitted(block.weights.sum(-1))
        return FitResult(self.dataset, choices, chosen_on)

    def _refit(self, earlier: FitResult) -> Choices | None:
        """Keep another emulator's choices, if they were made on most of these runs and still serve."""
        runs = self.runs
        choices = earlier.choices
        levels = choices.encoding.run_levels
        has_grown = runs.X.shape[-2] >= WEIGHTS.growth * earlier.chosen_on
        is_shared = torch.isin(self.dataset.Y, earlier.dataset.Y).double().mean() * WEIGHTS.growth >= 1
        has_other_levels = run_levels(self.space, runs.X) != ([] if levels is None else levels.tolist())
        if has_grown or not is_shared or has_other_levels:
            return None
        kinds = self._following(choices).kinds or {}
        if not self._evident_kinds.items() <= kinds.items():
            return None
        if kinds:  # whose choices are quickly made again, once the kinds are known
            return self._select(self._plan._replace(kinds=kinds)) if self._still_suit(kinds) else None
        if not choices.is_plain or self.dataset.has_gaps:
            return None
        kept = flatten(replace(choices, link=None), self.shape)
        refitted = selection.refit(sized(runs, kept.encoding, kept.sizes), kept, self.setting)
        return refitted and self._shaped(self._with_link(with_sizes(refitted, kept.sizes, runs)))

    @cached_property
    def _plan(self) -> Plan:
        """The members of a batch are all ordinary, and share nothing."""
        if self._is_batch:
            return Plan([], {}, frozenset(), {})
        return Plan([curve.points for curve in self.dataset.curves.values()], self.dataset.declared)

    @cached_property
    def _evident_kinds(self) -> dict[int, type[Kind]]:
        return blocks.evident_kinds(self.runs, self._plan, self.setting.noise)

    def _following(self, choices: Choices) -> Plan:
        """Return the plan that takes the bases and the kinds that some choices took."""
        m = self.units.num_outputs
        pairs = zip(choices.blocks, choices.outputs(m), strict=True)
        shared = frozenset(i for block, own in pairs if block.basis for i in own)
        return self._plan._replace(shared=shared, kinds={i: type(kind) for i, kind in choices.kinds(m).items()})

    def _still_suit(self, kinds: Mapping[int, type[Kind]]) -> bool:
        """Any random output may be scattered, and another kind must be evident."""
        return all(kind is Scattered or output in self._evident_kinds for output, kind in kinds.items())

    def _select(self, plan: Plan, sites: Tensor | None = None) -> Choices:
        runs = self.runs
        encoding = Encoding.of(self.space, runs.X)
        sizes = level_sizes(
            runs.at(sites), encoding, self.setting.scouting_noise, {*self._bounds, *self._evident_kinds}
        )
        choices = blocks.select(sized(runs, encoding, sizes), encoding, self.setting, plan, sites)
        return self._shaped(self._with_link(with_sizes(choices, sizes, runs.at(sites))))

    @cached_property
    def _bounds(self) -> dict[int, tuple[float, float]]:
        """The floor and the ceiling of each output that has either."""
        plan = self._plan
        bounds = {output: (one.floor, one.ceiling) for output, one in plan.declared.items()}
        for output in () if self._is_batch else set(range(len(self.runs.y))).difference(*plan.curves):
            bounds[output] = blocks.series_of(self.runs, output, plan, self.setting.noise).bounds
        return {output: ends for output, ends in bounds.items() if any(map(math.isfinite, ends))}

    def _with_link(self, choices: Choices) -> Choices:
        """Give flat choices the last map of each output: its kind's, or else one that only keeps any bounds."""
        links = {output: kind.link() for output, kind in choices.kinds(len(self.runs.y)).items()}
        if not links and not self._bounds:
            return choices
        ends = self.runs.y.new_tensor([self._bounds.get(i, (-math.inf, math.inf)) for i in range(len(self.runs.y))])
        zeros = torch.zeros_like(ends[:, :1])
        link = Link(ends[:, :1], ends[:, 1:], zeros.bool(), zeros)
        for output, own in links.items():
            for whole, part in zip(link, own, strict=True):
                whole[output] = part.flatten()
        return replace(choices, link=link)

    def cross_validate(self, choices: Choices) -> Iterator[Fold]:
        """Choose and fit again without each fifth of the sites."""
        order = scattered_order(self.runs.X[0])
        fold_of_site = order.argsort() % FOLDS
        kept = [order[fold_of_site[order] != fold] for fold in range(FOLDS)]
        in_folds = self._select_together if self._suits_one_batch(choices) else self._select_in_turn
        for fold, own in enumerate(in_folds(choices, kept)):
            response = self._response(own)
            yield Fold(response.process.left_out(), response.units, fold_of_site == fold)

    def _suits_one_batch(self, choices: Choices) -> bool:
        """Say whether the folds have the same shape, and are small enough for the overhead to matter."""
        members, n = self.runs.X.shape[:2]
        is_plain = choices.is_plain and self.space.fidelity is None
        is_alike = n == self.runs.y.shape[-1] and not self.dataset.has_gaps
        return is_plain and is_alike and FOLDS * members * n * n <= MOST_TOGETHER

    def _select_in_turn(self, choices: Choices, kept: list[Tensor]) -> Iterator[Choices]:
        """A fold only checks the bases and the kinds that were taken."""
        for sites in kept:
            yield self._select(self._following(choices), sites.sort().values)

    def _select_together(self, _: Choices, kept: list[Tensor]) -> Iterator[Choices]:
        """The folds that have a site more than the others go without it."""
        runs = self.runs
        members = len(runs.y)
        sites = torch.stack([own[: min(map(len, kept))] for own in kept]).sort().values
        each = all_members(runs.y).repeat(FOLDS)
        encoding = select(Encoding.of(self.space, runs.X), each)
        choices = selection.select(runs.at_each(sites), encoding, candidate_warps(runs.y[each]), self.setting)
        for fold in range(FOLDS):
            own = of_outputs(choices, list(range(fold * members, (fold + 1) * members)))
            yield self._shaped(self._with_link(own.in_use()))
