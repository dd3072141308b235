"""The model that makes its own choices."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.exceptions import InputDataWarning, UnsupportedError
from botorch.models.transforms.input import InputTransform
from torch import Tensor
from tqdm.auto import tqdm

from hrk_torch.core.fitting.specification import Solver
from hrk_torch.core.numerics.batches import flatten, map_tensors, snapshot, unflatten
from hrk_torch.core.numerics.geometry import scattered_order
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.runs import Runs
from hrk_torch.core.solvers.vecchia import NEIGHBORS, Vecchia
from hrk_torch.emulator import curves, selection, summary
from hrk_torch.emulator.candidates import Task
from hrk_torch.emulator.encoding import Encoding, numeric_columns
from hrk_torch.emulator.scales import Tick
from hrk_torch.emulator.selection import Choices
from hrk_torch.emulator.storing import Mixture, ResponseScale
from hrk_torch.emulator.warps import Warp, candidate_warps
from hrk_torch.inputs.checks import Array, check_limit
from hrk_torch.inputs.dataset import Dataset, training_set
from hrk_torch.inputs.frames import check_same_rows
from hrk_torch.inputs.space import Reader, Space, as_space, infer_space
from hrk_torch.models.describe import warn_of_suspects
from hrk_torch.models.prediction import Prediction
from hrk_torch.models.surrogate import Fold, OwnPredictor, check_fitted
from hrk_torch.models.units import Units

MAX_COLUMNS = 300  # inputs, with each level of a category as one
EXACT_TO = 4_000  # sites. With more, three exact fits would take minutes
FOLDS = 5
GROWTH = 1.2  # of the sites, at which a warm start makes the choices again
FAR = 0.25  # of the runs' range: how far beyond it a prediction is warned of
QUIET_SECONDS = 5


class Emulator(OwnPredictor):
    """From runs in their own units to the best prediction that the library can make, with no choices to make.

    For each output it finds the scale of the response and of the inputs, and whether there is noise. It then fits
    about ten structures, and mixes them by how well they predict left-out runs. `print(model)` says what it chose.

    Args:
        train_X: The inputs: a data frame, a dict of columns, or a `batch x N x d` array. Text columns are categories.
        train_Y: The outputs, in the same forms, or a vector. Repeated rows are replicates.
        train_Yvar: Known noise variances, in units of Y squared.
        space: A dict from names to `Real`, `Integer`, `Categorical` or `(low, high)`. It picks and orders the columns.
        input_transform: A fixed BoTorch transform to apply first, as Ax passes. You need none.
        noisy: Whether the runs are known to be noisy. Otherwise that is found out.
    """

    _supports_cache_root = False

    def __init__(
        self,
        train_X: Array,
        train_Y: Array,
        train_Yvar: Array | None = None,
        space: Mapping[str, Any] | Space | None = None,
        input_transform: InputTransform | None = None,
        *,
        noisy: bool = False,
    ) -> None:
        check_same_rows({"train_X": train_X, "train_Y": train_Y})
        space = infer_space(train_X, "train_X") if space is None else as_space(space)
        dataset = training_set(space.points(train_X, "train_X"), train_Y, train_Yvar)
        has_variances = dataset.Yvar is not None and bool(dataset.Yvar.any())
        dataset = replace(dataset, Yvar=dataset.Yvar if has_variances else None, input_names=space.names)
        check_limit(space.width, MAX_COLUMNS, "train_X has {} inputs, counting each level of a category", "Drop some.")
        if input_transform is not None and (not space.is_plain or list(input_transform.parameters())):
            raise UnsupportedError(
                "Emulator chooses the inputs' scales itself, and takes only a fixed input_transform of plain numbers. "
                "Leave it out."
            )
        super().__init__(dataset, input_transform, None)
        self.space, self.noisy, self._noise = space, bool(noisy), selection.noise_kind(has_variances, bool(noisy))
        runs = self._raw_runs()
        guess = selection.unfitted(runs, Encoding.of(space, runs.X), self.noisy or dataset.replicates_differ)
        self._show(unflatten(guess, self.member_shape), 0)

    @property
    def solver(self) -> Solver:
        return Vecchia(NEIGHBORS, exact_to=EXACT_TO)

    def _raw_runs(self) -> Runs:
        """Return the runs as a flat batch, before the choice of any scale."""
        return flatten(replace(super().units, outcome_transform=None).runs(self.dataset), self.member_shape)

    def _response_scale(self, warp: Warp) -> ResponseScale:
        return ResponseScale(map_tensors(super().units.to_outputs, warp))

    def _show(self, choices: Choices, chosen_on: int) -> None:
        self.outcome_transform = self._response_scale(choices.warp)
        self.mixture = Mixture(choices, chosen_on)
        self._clear_cache()

    def choices(self) -> Choices:
        """Return what was fitted."""
        warp = map_tensors(self.units.to_members, self.outcome_transform.warp)
        return snapshot(
            Choices(self.mixture.encoding(self.space), warp, *self.mixture.candidates(), self.mixture.basis())
        )

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._folds: list[Fold] | None = None

    @property
    def units(self) -> Units:
        return self._units_with(self.mixture.encoding(self.space))

    def _units_with(self, encoding: Encoding) -> Units:
        return replace(super().units, encoding=encoding if self.num_outputs == 1 else encoding.for_outputs)

    @property
    def reader(self) -> Reader:
        return Reader(self.space, self.dataset.X.device)

    @property
    def logged_inputs(self) -> list[int]:
        """The positions of the inputs whose logarithms it takes."""
        columns = numeric_columns(self.space)
        return [columns[i] for i in self.mixture.is_log.flatten(0, -2)[0].nonzero()[:, 0].tolist()]

    @property
    def is_fitted(self) -> bool:
        return bool(self.mixture.chosen_on)

    @property
    def assumes_exact_runs(self) -> bool:
        return any(fit.is_noisy is not None and not fit.is_noisy.all() for fit in self.mixture.candidates()[0].values())

    def can_start_from(self, other: object) -> bool:
        def kind(model: Emulator) -> tuple[object, ...]:
            return model.space.kinds, model.member_shape, model.noisy, model.dataset.Yvar is None

        return isinstance(other, Emulator) and other.is_fitted and kind(other) == kind(self)

    def fit(self, warm_start: "Emulator | None" = None) -> Self:
        """Make the choices and estimate the parameters. A fit that lasts more than a few seconds shows its progress.

        Args:
            warm_start: An emulator of most of the same runs. Its choices are kept until the sites grow by a fifth.
        """
        self._check_not_fantasy("fitted")
        if warm_start is not None and not self.can_start_from(warm_start):
            raise ValueError("warm_start must be a fitted Emulator with the same inputs, outputs and kind of noise.")
        self.eval()
        with torch.inference_mode(False), torch.no_grad(), _progress("Fitting candidates") as bar:
            runs, choices, chosen_on = self._raw_runs(), None, len(self.dataset.groups.first)
            if warm_start is not None and (choices := self._refit(runs, warm_start, bar.update)) is not None:
                chosen_on = int(warm_start.mixture.chosen_on)
            choices = choices or self._select(runs, bar.update, may_share=not self.batch_shape)
            check_fitted(choices.weights.sum(-1))
            self._show(choices, chosen_on)
            warn_of_suspects(self)
        return self

    def _refit(self, runs: Runs, earlier: "Emulator", tick: Tick) -> Choices | None:
        """Keep another emulator's choices, if they were made on most of the sites and still serve. No basis is kept."""
        if runs.X.shape[-2] >= GROWTH * int(earlier.mixture.chosen_on) or earlier.mixture.basis() is not None:
            return None
        choices = selection.refit(runs, flatten(earlier.choices(), self.member_shape), self._noise, self.solver, tick)
        return choices and unflatten(choices, self.member_shape)

    def _select(self, runs: Runs, tick: Tick, may_share: bool, sites: Tensor | None = None) -> Choices:
        encoding, rest = Encoding.of(self.space, runs.X), (self._noise, self.solver, tick, sites)
        shared = curves.select(runs, encoding, *rest) if may_share else None
        return shared or unflatten(selection.select(runs, encoding, candidate_warps(runs.y), *rest), self.member_shape)

    @property
    def _is_part_of_a_basis(self) -> bool:
        return "mixture" in self._modules and (basis := self.mixture.basis()) is not None and basis.dropped.shape[1] > 1

    def hold(self, dataset: Dataset, process: Process | None = None) -> None:
        if self._is_part_of_a_basis and dataset.Y.shape[:-1] != self.dataset.Y.shape[:-1]:
            raise UnsupportedError(
                "These outputs share a basis with others that were dropped, and cannot take runs without them. "
                "Condition the whole model, or call fit() to model these alone."
            )
        super().hold(dataset, process)

    def _condition(self) -> Process:
        return curves.posterior(self.choices(), Task(self.units.runs(self.dataset), self._noise, solver=self.solver))

    def _follow(self, process: Process, dataset: Dataset) -> Process:
        return self._noise.follow(process, self.units.runs(dataset))

    def predict(self, X: Array) -> Prediction:
        """Return the marginal predictions. Columns are matched by name. Points far outside the runs get a warning."""
        points, numeric = self.reader(X, "X"), numeric_columns(self.space)
        unit = self.units.points(points.detach())[..., : len(numeric)]
        unit = unit if self.num_outputs == 1 else unit[..., 0, :, :]
        is_far = ((unit - 0.5).abs() > 0.5 + max(FAR, 3 / len(self.dataset.groups.first))).flatten(0, -2).any(0)
        if is_far.any():
            runs, names = self.dataset.X.flatten(0, -2), self.space.labels
            notes = (
                f"{names[i]} spans {points[..., i].min():.4g} to {points[..., i].max():.4g}, "
                f"and the runs {runs[:, i].min():.4g} to {runs[:, i].max():.4g}"
                for i, far in zip(numeric, is_far.tolist(), strict=True)
                if far
            )
            warnings.warn(
                f"X reaches well outside the runs' range: {'; '.join(notes)}. Predictions there are guesses, whatever "
                "their intervals. Check the units, or add runs there.",
                InputDataWarning,
                stacklevel=2,
            )
        return super().predict(X)

    @property
    def is_cross_validated(self) -> bool:
        """Whether `leave_one_out` makes the choices again without the runs that it predicts."""
        is_whole = self.member_shape == self.mixture.box.shape[:-2] and not self._is_part_of_a_basis
        return self.is_fitted and is_whole and FOLDS <= len(self.dataset.groups.first) <= selection.CHOOSE_ON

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
        with _progress("Cross-validating") as bar:
            for fold in range(FOLDS):
                kept = (fold_of_site != fold).nonzero()[:, 0]
                choices = self._select(runs, bar.update, self.mixture.basis() is not None, kept)
                units = replace(
                    self._units_with(choices.encoding), outcome_transform=self._response_scale(choices.warp)
                )
                marginals = curves.posterior(choices, Task(units.runs(self.dataset), self._noise)).left_out()
                yield Fold(marginals, units, fold_of_site == fold)

    def likelihood_noise(self, X: Tensor | None) -> Tensor:
        process = self.process(merged=True)
        return process.sites.variance if X is None else process.run_variance(self.units.rescale(X))

    def subset_output(self, idcs: list[int]) -> Self:
        model, choices = super().subset_output(idcs), self.choices()
        if choices.basis is not None and self.num_outputs > 1:
            basis = choices.basis.keeping(list(idcs) if len(idcs) > 1 else idcs[0], self.units.runs(self.dataset).y)
            choices = replace(choices, encoding=model.mixture.encoding(self.space), basis=basis)
            model.mixture = Mixture(choices, int(self.mixture.chosen_on))
        return model

    def keep_outputs(self, indices: list[int]) -> None:
        where = (*[slice(None)] * len(self.batch_shape), indices if len(indices) > 1 else indices[0])
        encoding, (fits, weights) = self.mixture.encoding(self.space), self.mixture.candidates()
        if self.mixture.basis() is None:
            fits, weights = selection.in_use(*map_tensors(lambda tensor: tensor[where], (fits, weights)))
        encoding = map_tensors(lambda tensor: tensor[where], encoding)
        self.mixture = Mixture(
            Choices(encoding, self.outcome_transform.warp, fits, weights), int(self.mixture.chosen_on)
        )

    def _check_not_fantasy(self, verb: str) -> None:
        self._refuse_fantasies(self.mixture.box.shape[:-2], verb)

    def constructor_options(self) -> dict[str, Any]:
        return {"space": self.space, "noisy": self.noisy}

    @property
    def has_known_noise(self) -> bool:
        return selection.is_known(self._noise)

    def __repr__(self) -> str:
        return summary.describe(self, with_errors=self._folds is not None)

    def __str__(self) -> str:
        return summary.describe(self, with_errors=True)


def _progress(what: str) -> "tqdm[Any]":
    return tqdm(desc=what, unit=" fits", delay=QUIET_SECONDS, mininterval=1, leave=False)
