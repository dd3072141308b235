"""The model that makes its own choices."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import InputTransform
from torch import Tensor
from tqdm.auto import tqdm

from hrk_torch.core.fitting.specification import Noise
from hrk_torch.core.fitting.suspects import Suspect
from hrk_torch.core.noise.known import KnownNoise
from hrk_torch.core.noise.unknown import UnknownNoise
from hrk_torch.core.numerics.batches import flatten, unflatten
from hrk_torch.core.numerics.geometry import scattered_order
from hrk_torch.core.runs import Runs
from hrk_torch.emulator import summary
from hrk_torch.emulator.choices import Choices
from hrk_torch.emulator.choosing import curves, gaps, selection
from hrk_torch.emulator.choosing.fidelities import unhelpful_levels
from hrk_torch.emulator.choosing.selection import Setting
from hrk_torch.emulator.choosing.sizes import level_sizes, sized, with_sizes
from hrk_torch.emulator.choosing.structures import Task
from hrk_torch.emulator.choosing.tuning import NAMED, SET_ASIDE, WEIGHTS, Outliers
from hrk_torch.emulator.encoding import Encoding, check_inputs, run_levels, with_varied_inputs
from hrk_torch.emulator.notices import (
    warn_of_omissions,
    warn_of_ties,
    warn_of_unhelpful_levels,
)
from hrk_torch.emulator.screening import screened, unhelpful_level
from hrk_torch.emulator.state import EmulatorState
from hrk_torch.emulator.suspects import Contradicted, contradicted_runs
from hrk_torch.emulator.warps import candidate_warps
from hrk_torch.inputs.arrays.checks import Array
from hrk_torch.inputs.arrays.frames import check_same_rows
from hrk_torch.inputs.runs.curves import find_curves, with_curves_spread
from hrk_torch.inputs.runs.dataset import RowNames
from hrk_torch.inputs.spaces.kinds import Categorical
from hrk_torch.inputs.spaces.space import Space, as_space, declared_space, spanning
from hrk_torch.inputs.spaces.ties import undeclared
from hrk_torch.models.describe import warn_of_suspects
from hrk_torch.models.gradients import check_gradients, warn_of_contradictions
from hrk_torch.models.prediction import Prediction
from hrk_torch.models.surrogate import check_fitted
from hrk_torch.models.validation import Fold
from hrk_torch.support.progress import progress

FOLDS = 5
MOST_SET_ASIDE = 0.25  # of the runs that are kept. With more, they are no rare mistakes


class Emulator(EmulatorState):
    """From runs in their own units to the best prediction that the library can make, with no choices to make.

    For each output it finds the scale of the response and of the inputs, and whether there is noise. It then fits
    about ten structures, and mixes them by how well they predict left-out runs. `print(model)` says what it chose.

    Args:
        train_X: The inputs: a data frame, a dict of columns, or a `batch x N x d` array. Text columns are categories.
            From 301 to 4,096 columns of numbers are taken as an embedding, whose lengthscales are alike.
        train_Y: The outputs, in the same forms, or a vector. Repeated rows are replicates. In a list of dicts, an
            output may be a curve: an array, or the pair `(times, values)`.
        train_Yvar: Known noise variances, in units of Y squared.
        space: A dict from names to `Real`, `Integer`, `Categorical`, `(low, high)` or a held value. It picks and
            orders the columns.
        declare: The same for some columns alone, such as a `Fidelity`. The others are inferred.
        input_transform: A fixed BoTorch transform to apply first, as Ax passes. You need none.
        noisy: Whether the runs are known to be noisy. Otherwise that is found out.
        robust: Whether to set aside runs that the others contradict. Otherwise they are only named, since a lone odd
            run may be a real feature. Missing values, and placeholders such as -9999, are always set aside.
        gradients: The `N x d` or `N x m x d` derivatives of the outputs in the inputs, with NaN where unknown. The
            columns of a frame are matched by name. Any that contradict the values are set aside, with a warning.

    Examples:
        >>> loads = [100, 200, 300, 400, 500, 600]
        >>> model = Emulator({"load": loads}, {"sag": [load**2 / 1e3 for load in loads]}).fit()
        >>> round(model.predict({"load": 350}).median.item(), 1)
        122.5
    """

    def __init__(
        self,
        train_X: Array,
        train_Y: Array,
        train_Yvar: Array | None = None,
        space: Mapping[str, Any] | Space | None = None,
        input_transform: InputTransform | None = None,
        *,
        noisy: bool = False,
        robust: bool = False,
        gradients: Array | None = None,
        declare: Mapping[Any, Any] | None = None,
    ) -> None:
        row_names = RowNames.of(train_X, train_Y)
        train_Y = with_curves_spread(train_Y)
        check_same_rows({"train_X": train_X, "train_Y": train_Y, "gradients": gradients})
        if space is not None and declare is not None:
            raise ValueError("space states every input, and declare only some. Pass one or the other.")
        declared = None
        if space is None:
            space, declared = declared_space(train_X, "train_X", declare)
        space = as_space(space)
        dataset = screened(space.runs(train_X, "train_X"), space, train_Y, train_Yvar, gradients)
        if declared is not None and any(one.output is None for one in dataset.omitted):
            space = _spanning_runs(space, dataset.X, declared)
        has_variances = dataset.Yvar is not None and bool(dataset.Yvar.any())
        dataset = replace(dataset, Yvar=dataset.Yvar if has_variances else None, row_names=row_names)
        check_inputs(space, dataset.gradients is not None)
        if input_transform is not None and (not space.is_plain or list(input_transform.parameters())):
            raise UnsupportedError(
                "Emulator chooses the inputs' scales itself, and takes only a fixed input_transform of plain numbers. "
                "Leave it out."
            )
        super().__init__(dataset, input_transform, None)
        if robust and self.batch_shape:
            raise UnsupportedError("robust=True cannot serve a batch, whose members share their rows. Fit each alone.")
        self.space = space
        self.noisy = bool(noisy)
        self.robust = bool(robust)
        self._noise: Noise = KnownNoise() if has_variances else UnknownNoise(is_declared=self.noisy)
        self._varied_space = with_varied_inputs(space, dataset.X)
        self.reduction = None
        runs = self._raw_runs()
        guess = selection.unfitted(
            runs, Encoding.of(self._modelled_space, runs.X), self.noisy or dataset.replicates_differ
        )
        self._show(unflatten(guess, self.member_shape), 0)
        if dataset.gradients is not None:
            check_gradients(self)

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._folds: list[Fold] | None = None

    def _raw_runs(self) -> Runs:
        """Return the runs as a flat batch, before the choice of any scale."""
        units = replace(self._plain_units, outcome_transform=None, encoding=self.reduction)
        return flatten(units.runs(self.dataset), self.member_shape)

    def can_start_from(self, other: object) -> bool:
        return isinstance(other, Emulator) and other.is_fitted and other.kind == self.kind

    @property
    def kind(self) -> tuple[object, ...]:
        """What a warm start must share with it."""
        return (
            self._varied_space.kinds,
            self.member_shape,
            self.noisy,
            self.dataset.Yvar is None,
            self.dataset.gradients is None,
        )

    def fit(self, warm_start: "Emulator | None" = None) -> Self:
        """Make the choices and estimate the parameters. A fit that lasts more than a few seconds shows its progress.

        Args:
            warm_start: An emulator of most of the same runs. Its choices are kept until the sites grow by a fifth.
        """
        self.fit_quietly(warm_start)
        with torch.inference_mode(False):
            warn_of_omissions(self)
            warn_of_unhelpful_levels(self)
            warn_of_ties(undeclared(self.ties, self.space), self.space)
            warn_of_contradictions(self.contradicted_gradients)
            if not self.robust:
                warn_of_suspects(self)
        return self

    def fit_quietly(self, warm_start: "Emulator | None" = None) -> Self:
        """Fit, for a caller that has already told the user what is amiss with the runs."""
        self._check_not_fantasy("fitted")
        if warm_start is not None and not self.can_start_from(warm_start):
            raise ValueError("warm_start must be a fitted Emulator with the same inputs, outputs and kind of noise.")
        self.eval()
        with torch.inference_mode(False), torch.no_grad(), progress("Fitting candidates", " fits") as bar:
            self.reduction = None
            setting = self._setting(bar)
            if self.robust:  # the runs are judged first, or one wrong run would make its whole level seem useless
                self._choose_robustly(setting, warm_start)
                if self._set_aside_unhelpful_levels(setting):
                    self._choose_robustly(setting, None)
            else:
                self._set_aside_unhelpful_levels(setting)
                self._choose(setting, warm_start)
        return self

    def _choose_robustly(self, setting: Setting, warm_start: "Emulator | None") -> None:
        self._choose(setting, warm_start)
        while self._set_aside_contradicted():
            self._choose(setting, None)

    def _choose(self, setting: Setting, warm_start: "Emulator | None") -> None:
        runs = self._raw_runs()
        if warm_start is not None and (choices := self._refit(runs, warm_start, setting)) is not None:
            chosen_on = int(warm_start.mixture.chosen_on)
        else:
            choices = self._select(runs, setting, not self.batch_shape)
            chosen_on = runs.X.shape[-2]
        check_fitted(choices.weights.sum(-1))
        self._show(choices, chosen_on)

    def _set_aside_unhelpful_levels(self, setting: Setting) -> bool:
        """Say whether any were."""
        if self.space.fidelity is None or self.batch_shape:
            return False
        data = self.dataset
        masks = unhelpful_levels(self._raw_runs(), self._modelled_space, setting.scouting_noise)
        for level in masks.any(0).nonzero()[:, 0].tolist():
            is_at_level = data.X[:, self.space.fidelity_column, None] == level
            data = data.without(is_at_level & masks[:, level] & data.Y.isfinite(), unhelpful_level(level))
        self.hold(data)
        return bool(masks.any())

    def _set_aside_contradicted(self) -> bool:
        """Say whether any were. Of outputs that share a basis, whole runs go."""
        is_wrong = torch.zeros_like(self.dataset.Y, dtype=torch.bool)
        for output, run, _ in self._contradicted(SET_ASIDE, None):
            is_wrong[run, output if self.mixture.basis() is None else slice(None)] = True
        so_far = len({one.row for one in self.dataset.omitted if one.reason == "contradicted"})
        if not is_wrong.any() or so_far >= MOST_SET_ASIDE * len(is_wrong):
            return False
        self.hold(self.dataset.without(is_wrong, "contradicted"))
        return True

    def _setting(self, bar: "tqdm[Any]") -> Setting:
        return Setting(self._noise, self.solver, bar.update)

    def _refit(self, runs: Runs, earlier: "Emulator", setting: Setting) -> Choices | None:
        """Keep another emulator's choices, if they were made on most of these runs and still serve."""
        has_grown = runs.X.shape[-2] >= WEIGHTS.growth * int(earlier.mixture.chosen_on)
        is_shared = torch.isin(self.dataset.Y, earlier.dataset.Y).double().mean() * WEIGHTS.growth >= 1
        is_projected = earlier.mixture.basis() is not None or earlier.reduction is not None  # onto the runs' own axes
        has_other_levels = run_levels(self.space, runs.X) != earlier.modelled_levels
        if has_grown or not is_shared or is_projected or has_other_levels or self.dataset.has_gaps:
            return None
        kept = flatten(earlier.choices(), self.member_shape)
        choices = selection.refit(sized(runs, kept.encoding, kept.sizes), kept, setting)
        return choices and with_sizes(unflatten(choices, self.member_shape), kept.sizes, runs, setting.noise)

    def _select(self, runs: Runs, setting: Setting, may_share: bool, sites: Tensor | None = None) -> Choices:
        encoding = Encoding.of(self._modelled_space, runs.X)
        sizes = level_sizes(runs.at(sites), encoding, setting.scouting_noise)
        choices = self._select_as_sized(sized(runs, encoding, sizes), encoding, setting, may_share, sites)
        return with_sizes(choices, sizes, runs.at(sites), setting.noise)

    def _select_as_sized(
        self, runs: Runs, encoding: Encoding, setting: Setting, may_share: bool, sites: Tensor | None
    ) -> Choices:
        if self.dataset.has_gaps:
            return gaps.select(runs, encoding, setting, sites)
        named_curves = [one.points for one in find_curves(self.dataset.output_names or ()).values()]
        if (
            may_share
            and runs.gradients is None
            and (shared := curves.select(runs, encoding, setting, named_curves, sites))
        ):
            return shared
        return unflatten(selection.select(runs, encoding, candidate_warps(runs.y), setting, sites), self.member_shape)

    def _contradicted(self, rule: Outliers, among: Tensor | None) -> list[Contradicted]:
        choices = self.choices()
        scales = flatten(Choices(choices.encoding, choices.warp, {}, sizes=choices.sizes), self.member_shape)
        noise = UnknownNoise(is_declared=self.noisy or self.has_known_noise)
        return contradicted_runs(self, replace(self._raw_runs(), gradients=None), scales, noise, rule, among)

    @torch.no_grad()
    def suspects(self) -> list[Suspect]:
        found = self._contradicted(NAMED, self.solver.checked(self.dataset.sites))
        return [Suspect(member, int(self.dataset.groups.of_run[run]), expected) for member, run, expected in found]

    def predict(self, X: Array) -> Prediction:
        """Return the marginal predictions. Columns are matched by name. Points far from the runs get a warning."""
        return super().predict(X)

    @property
    def is_cross_validated(self) -> bool:
        """Whether `leave_one_out` makes the choices again without the runs that it predicts."""
        is_whole = self.member_shape == self.mixture.box.shape[:-2] and not self._is_part_of_a_basis
        return self.is_fitted and is_whole and FOLDS <= len(self.dataset.groups.first) <= WEIGHTS.choose_on

    def left_out_folds(self, among: Tensor | None = None) -> list[Fold]:
        """Choose and fit again without each fifth of the sites, so that no choice has seen the run that it predicts."""
        if among is not None:
            return super().left_out_folds(among)
        self.process()  # which drops the folds if anything has changed
        if self._folds is None:
            self._folds = list(self._cross_validate()) if self.is_cross_validated else super().left_out_folds()
        return self._folds

    @torch.inference_mode(False)
    @torch.no_grad()
    def _cross_validate(self) -> Iterator[Fold]:
        runs = self._raw_runs()
        fold_of_site = scattered_order(runs.X[0]).argsort() % FOLDS
        with progress("Cross-validating", " fits") as bar:
            for fold in range(FOLDS):
                kept = (fold_of_site != fold).nonzero()[:, 0]
                choices = self._select(runs, self._setting(bar), self.mixture.basis() is not None, kept)
                units = self._units_with(choices.encoding, choices.sizes)
                units = replace(units, outcome_transform=self._response_warp(choices.warp))
                marginals = choices.posterior(Task(units.runs(self.dataset), self._noise)).left_out()
                yield Fold(marginals, units, fold_of_site == fold)

    def constructor_options(self) -> dict[str, Any]:
        return {"space": self.space, "noisy": self.noisy, "robust": self.robust}

    def __repr__(self) -> str:
        return summary.describe(self, with_errors=self._folds is not None)

    def __str__(self) -> str:
        return summary.describe(self, with_errors=True)


def _spanning_runs(space: Space, X: Tensor, declared: list[int]) -> Space:
    """Return the space in which each inferred range is that of the runs that are left."""
    inputs = list(space.inputs)
    for i, column in enumerate(X.T.cpu().numpy()):
        if i not in declared and not isinstance(inputs[i], Categorical):
            inputs[i] = spanning(column)
    return replace(space, inputs=tuple(inputs))
