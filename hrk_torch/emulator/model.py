"""The model that makes its own choices."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.utils import fantasize
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

from hrk_torch.core.fitting.specification import Noise, Solver
from hrk_torch.core.fitting.suspects import Suspect
from hrk_torch.core.kernels.maps import Encoder
from hrk_torch.core.noise.known import KnownNoise
from hrk_torch.core.noise.unknown import UnknownNoise, found_noise
from hrk_torch.core.numerics.batches import map_tensors, snapshot
from hrk_torch.core.posterior.ensemble import Ensemble, runs_of_parts
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.solvers.vecchia import NEIGHBORS, Vecchia
from hrk_torch.emulator.choices import Choices, of_outputs
from hrk_torch.emulator.choosing.selection import Setting
from hrk_torch.emulator.choosing.transforms import Tick
from hrk_torch.emulator.choosing.tuning import NAMED, WEIGHTS
from hrk_torch.emulator.encoding import check_inputs, is_embedding, numeric_columns, run_levels, with_varied_inputs
from hrk_torch.emulator.fitter import FOLDS, FitResult, Fitter
from hrk_torch.emulator.forms import Task
from hrk_torch.emulator.reduction import NEED, Reduction
from hrk_torch.emulator.screening import check_declarations, read_runs
from hrk_torch.emulator.storing import SIZES_NEED, Mixture
from hrk_torch.emulator.units import response_warp, units_of
from hrk_torch.emulator.words import notices, summary
from hrk_torch.inputs.arrays.checks import Array
from hrk_torch.inputs.runs.dataset import Dataset
from hrk_torch.inputs.runs.outputs import Output
from hrk_torch.inputs.spaces.space import Reader, Space
from hrk_torch.inputs.spaces.ties import Tie, find_ties, undeclared
from hrk_torch.models.describe import warn_of_suspects
from hrk_torch.models.extent import Extent
from hrk_torch.models.gradients import check_gradients, contradictions, warn_of_contradictions
from hrk_torch.models.observations.response import Response
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.models.units import Units
from hrk_torch.models.validation import LEAST_SITES, Fold, LeftOut, hardest_left_out, pseudo_log_likelihood, validate
from hrk_torch.support.progress import progress

EXACT_TO = 4_000  # sites. With more, three exact fits would take minutes


class Emulator(Surrogate):
    """From runs in their own units to the best prediction that the library can make, with no choices to make.

    For each output it finds the transform of the response and of the inputs, and whether there is noise. It then
    fits the structures that apply, and mixes them by their leave-one-out errors. `print(model)` says what it chose.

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
        outputs: A dict from the names of some outputs to an `Output`: their kind, bounds, unit, or code for a failure.

    Examples:
        >>> loads = [100, 200, 300, 400, 500, 600]
        >>> model = Emulator({"load": loads}, {"sag": [load**2 / 1e3 for load in loads]}).fit()
        >>> round(model.predict({"load": 350}).median.item(), 1)
        122.5
    """

    space: Space  # the inputs, as the user knows them
    reduction: Reduction | None  # of an embedding to its principal components, in a model of an earlier release
    mixture: Mixture  # the choices, but for the common warp, which is the `outcome_transform`
    _units: Units | None
    _ties: list[Tie] | None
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
        robust: bool = False,
        gradients: Array | None = None,
        declare: Mapping[Any, Any] | None = None,
        outputs: Mapping[Any, Output] | None = None,
    ) -> None:
        space, dataset = read_runs(train_X, train_Y, train_Yvar, gradients, outputs, space, declare)
        check_inputs(space, dataset.gradients is not None)
        if input_transform is not None and (not space.is_plain or list(input_transform.parameters())):
            raise UnsupportedError(
                "Emulator transforms the inputs itself, and takes only a fixed input_transform of plain numbers. "
                "Leave it out."
            )
        super().__init__(dataset, input_transform, None)
        if robust and self.batch_shape:
            raise UnsupportedError("robust=True cannot serve a batch, whose members share their rows. Fit each alone.")
        self.space = space
        self.noisy = bool(noisy)
        self.robust = bool(robust)
        self._noise: Noise = UnknownNoise(is_declared=self.noisy) if dataset.Yvar is None else KnownNoise()
        self._varied_space = with_varied_inputs(space, dataset.X)  # where a held input that the runs vary is a range
        self.reduction = None
        self._show(self._fitter(dataset).unfitted(self.noisy or dataset.replicates_differ))
        if dataset.gradients is not None:
            check_gradients(self)

    # ----- fitting

    def _fitter(self, dataset: Dataset, tick: Tick = lambda: None) -> Fitter:
        setting = Setting(self._noise, self.solver, tick)
        return Fitter(dataset, self._modelled_space, self._plain_units, self.member_shape, setting)

    def _show(self, outcome: FitResult) -> None:
        self.outcome_transform = response_warp(self._plain_units, outcome.choices)
        self.mixture = Mixture(outcome.choices, outcome.chosen_on)
        super().hold(outcome.dataset)

    def can_start_from(self, other: object) -> bool:
        return isinstance(other, Emulator) and other.is_fitted and other.kind == self.kind

    @property
    def kind(self) -> tuple[object, ...]:
        """What a warm start must share with it."""
        data = self.dataset
        return self._varied_space.kinds, self.member_shape, self.noisy, data.Yvar is None, data.gradients is None

    def fit(self, warm_start: "Emulator | None" = None) -> Self:
        """Make the choices and estimate the parameters. A fit that lasts more than a few seconds shows its progress.

        Runs that an earlier fit set aside are judged again.

        Args:
            warm_start: An emulator of most of the same runs. Its choices are kept until the sites grow by a fifth.
        """
        self.fit_quietly(warm_start)
        with torch.inference_mode(False):
            notices.warn_of_omissions(self)
            notices.warn_of_failure_codes(self)
            notices.warn_of_unhelpful_levels(self)
            notices.warn_of_ties(undeclared(self.ties, self.space), self.space)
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
        earlier = None
        with torch.inference_mode(False), torch.no_grad(), progress("Fitting candidates", " fits") as bar:
            if warm_start is not None and warm_start.reduction is None:
                earlier = FitResult(warm_start.dataset, warm_start.choices(), int(warm_start.mixture.chosen_on))
            self.reduction = None
            self._drop_stored_rule()
            self._show(self._fitter(self.dataset.whole, bar.update).fit(earlier, self.robust))
        return self

    # ----- what was fitted

    def choices(self) -> Choices:
        """Return what was fitted."""
        return snapshot(self._choices())

    def _choices(self) -> Choices:
        transform = self.outcome_transform
        warp, link = map_tensors(self._plain_units.to_members, (transform.warp, transform.link))
        return self.mixture.choices(self._modelled_space, warp, link)

    @property
    def solver(self) -> Solver:
        return Vecchia(NEIGHBORS, exact_to=EXACT_TO)

    @property
    def _modelled_space(self) -> Space:
        return self._varied_space if self.reduction is None else self.reduction.space

    @property
    def _plain_units(self) -> Units:
        """The units before any choice."""
        return replace(super().units, outcome_transform=None, encoding=self.reduction)

    @property
    def units(self) -> Units:
        if self._units is None:
            with torch.inference_mode(False), temporarily_clear_interpreter_stack():  # they outlive the caller's modes
                self._units = units_of(self._plain_units, self._choices(), self.outcome_transform)
        return self._units

    @property
    def reader(self) -> Reader:
        return Reader(self.space, self.dataset.X.device)

    def own_encoders(self) -> tuple[Encoder, ...]:
        if self.reduction is not None:
            raise UnsupportedError(
                "An Emulator of an embedding's principal components cannot be frozen or exported. Fit it again, or "
                "hand over the file that model.save writes."
            )
        encoder = self.mixture.encoding(self._varied_space).encoder
        return (encoder if self.num_outputs == 1 else of_outputs(encoder, 0),)

    @property
    def is_fitted(self) -> bool:
        return bool(self.mixture.chosen_on)

    @property
    def has_known_noise(self) -> bool:
        return self._noise.is_known

    @property
    def assumes_exact_runs(self) -> bool:
        candidates = (one for block in self._choices().blocks for one in block.candidates.values())
        return any((~found_noise(one.fit) & (one.weight > 0)).any() for one in candidates)

    @property
    def logged_inputs(self) -> list[int]:
        """The positions of the inputs whose logarithms it takes."""
        columns = numeric_columns(self._modelled_space)
        return [columns[i] for i in self.mixture.is_log.flatten(0, -2)[0].nonzero()[:, 0].tolist()]

    @property
    def modelled_levels(self) -> list[int]:
        """The indices of the fidelity's levels that it knows: the last, and those whose runs it uses."""
        levels = self.mixture.encoding(self._modelled_space).run_levels
        return [] if levels is None else levels.tolist()

    @property
    def contradicted_gradients(self) -> list[str]:
        """The derivatives that were set aside, in words."""
        mask = self._choices().contradicted
        return [] if mask is None else contradictions(self, mask)

    @property
    def ties(self) -> list[Tie]:
        """The inputs that never varied apart from one another."""
        if self._ties is None:
            is_searched = not self.batch_shape and not is_embedding(self.space)
            self._ties = find_ties(self.space, self.dataset.sites) if is_searched else []
        return self._ties

    @torch.no_grad()
    def suspects(self) -> list[Suspect]:
        among = self.solver.checked(self.dataset.sites)
        found = self._fitter(self.dataset).contradicted(self._choices(), Response.of(self, merged=True), NAMED, among)
        return [Suspect(member, int(self.dataset.groups.of_run[run]), expected) for member, run, expected in found]

    def __repr__(self) -> str:
        is_validated = self.is_fitted and not self.batch_shape and self.mixture.left_out(self.dataset) is not None
        return summary.describe(self, with_errors=is_validated)

    def __str__(self) -> str:
        return summary.describe(self, with_errors=True)

    # ----- predicting

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._units = None
        self._extent: Extent | None = None
        self._ties = None
        self._folds: list[Fold] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_units": None, "_folds": None}

    def _watched(self) -> Iterable[Tensor]:
        """The mixture's hundreds of tensors are not for users to change, and comparing them would take too long."""
        transforms = (self._modules.get(name) for name in ("input_transform", "outcome_transform"))
        return [tensor for transform in transforms if transform is not None for tensor in transform.buffers()]

    def _condition(self) -> Process:
        units = self.units
        task = Task(units.runs(self.dataset), self._noise, self.solver)
        return self.choices().posterior(task, units.to_members(self.dataset.Y))

    def _check_points(self, X: Tensor) -> None:
        if is_embedding(self.space):
            notices.warn_of_far_embeddings(X, self.dataset.sites.flatten(0, -2))
            return
        if self._extent is None:
            self._extent = Extent.of(self, self.reach)
        notices.warn_of_unknown_levels(self.space, X, self.modelled_levels)
        notices.warn_of_far_points(self, self._varied_space, X, self._extent, self.ties)

    def likelihood_noise(self, X: Tensor | None) -> Tensor:
        process = self.process(merged=True)
        return process.sites.variance if X is None else process.run_variance(self.units.rescale(X))

    @property
    def is_cross_validated(self) -> bool:
        """Whether `leave_one_out` makes the choices again without the runs that it predicts."""
        is_whole = self.member_shape == self.mixture.box.shape[:-2] and not self._is_part_of_a_basis
        return self.is_fitted and is_whole and FOLDS <= len(self.dataset.groups.first) <= WEIGHTS.choose_on

    def left_out_folds(self, among: Tensor | None = None) -> list[Fold]:
        """Choose and fit again without each fifth of the sites, so that no choice has seen the run that it predicts."""
        if among is not None or not self.is_cross_validated:
            return super().left_out_folds(among)
        self.process()  # which drops the folds if anything has changed
        if self._folds is None:
            with torch.inference_mode(False), torch.no_grad(), progress("Cross-validating", " fits") as bar:
                self._folds = list(self._fitter(self.dataset, bar.update).cross_validate(self._choices()))
        return self._folds

    # ----- new models from this one

    @property
    def _is_part_of_a_basis(self) -> bool:
        return not all(basis.is_whole for basis in self.mixture.bases())

    def _check_further_runs(self, new: Dataset) -> None:
        if self._is_part_of_a_basis:
            raise UnsupportedError(
                "These outputs share a basis with others that were dropped, and cannot take runs without them. "
                "Condition the whole model, or call fit() to model these alone."
            )
        if self._varied_space.not_held_in(new.X):
            raise ValueError(
                "A new run has another value of an input that is held. Fit a new Emulator to all the runs."
            )
        if not set(run_levels(self.space, new.X)) <= set(self.modelled_levels):
            raise ValueError(
                "A new run is at a level of the fidelity that is not modelled. Fit a new Emulator to all the runs."
            )

    def condition_on_observations(
        self, X: Array, Y: Array, noise: Array | None = None, *, gradients: Array | None = None, **kwargs: Any
    ) -> Self:
        """Return a model with further runs. It is fitted again if one lies beyond a bound that had been inferred."""
        model = super().condition_on_observations(X, Y, noise, gradients=gradients, **kwargs)
        link = self._choices().link
        if link is None or fantasize.on() or model.batch_shape or model.dataset.Y.requires_grad:
            return model
        values = self.units.to_members(model.dataset.Y)
        if ((values < link.floor) | (values > link.ceiling)).any():
            check_declarations(model.dataset)
            notices.warn_of_broken_bound()
            model.fit_quietly()
        return model

    def _is_updatable(self, dataset: Dataset) -> bool:
        """An update takes runs as Gaussian. Only a plain mixture can `_follow` their known variances."""
        if self._choices().kinds(self.num_outputs):
            return False
        return super()._is_updatable(dataset) and (not self.has_known_noise or isinstance(self.process(), Ensemble))

    def _follow(self, process: Process, dataset: Dataset) -> Process:
        if not isinstance(process, Ensemble) or not self.has_known_noise:
            return process
        parts = process.parts.processes
        own = runs_of_parts(self.units.runs(dataset), process.rewarping, len(parts))
        return process.with_parts([self._noise.follow(*pair) for pair in zip(parts, own, strict=True)])

    def with_runs(self, is_kept: Tensor) -> Self:
        model = super().with_runs(is_kept)
        if self._is_part_of_a_basis:
            model.mixture = Mixture(self._choices().with_runs(is_kept), int(self.mixture.chosen_on))
        return model

    def keep_outputs(self, indices: list[int]) -> None:
        data = self.dataset
        left_out = None if self.batch_shape else self.mixture.left_out(data)
        choices = self._choices().keeping(indices, self.units.runs(data))
        kept = data.outputs(indices)
        if kept.Y.shape[-2] < data.Y.shape[-2]:
            choices = choices.with_runs(data.Y[:, indices].isfinite().any(-1))
            left_out = None
        self.mixture = Mixture(choices, int(self.mixture.chosen_on))
        if left_out is not None:
            self.mixture.keep_left_out(left_out.of_outputs(indices), kept)
        super().keep_outputs(indices)

    @property
    def models(self) -> list[Self]:
        """A model of each output, if some runs lack some. Release 0.2.0 gave a campaign's model as such a list."""
        if not self.dataset.has_gaps:
            raise AttributeError("models")
        return [self.subset_output([i]) for i in range(self.num_outputs)]

    def log_likelihood(self) -> Tensor:
        """Return the log density of the runs. Of an output that is not ordinary, it is a pseudo-likelihood.

        That is the sum, over the runs, of the normal log density with the moments that the other sites predict.
        """
        has_kinds = bool(self._choices().kinds(self.num_outputs))
        if self.num_outputs > 1 and (has_kinds or self.dataset.has_gaps):
            return torch.stack([self.subset_output([i]).log_likelihood() for i in range(self.num_outputs)])
        if not has_kinds:
            return super().log_likelihood()
        return pseudo_log_likelihood(self)

    # ----- files

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data, the choices and the left-out predictions to one file, atomically. `hrk_torch.load` reads it.

        It cross-validates first, unless that has been done or the fit is an earlier release's.
        """
        is_own_fit = self.is_fitted and self.units.counts_roughness
        if is_own_fit and not self.batch_shape and len(self.dataset.groups.first) >= LEAST_SITES:
            validate(self)
        super().save(path)

    def constructor_options(self) -> dict[str, Any]:
        return {"space": self.space, "noisy": self.noisy, "robust": self.robust}

    def stored_needs(self) -> list[str]:
        parts = {NEED: self.reduction, SIZES_NEED: self.mixture.sizes()}
        return [*super().stored_needs(), *(name for name, part in parts.items() if part is not None)]

    def _check_not_fantasy(self, verb: str) -> None:
        self._refuse_fantasies(self.mixture.box.shape[:-2], verb)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        self.reduction = Reduction(self.dataset.X) if prefix + "reduction.centre" in state_dict else None
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


@validate.register
def _kept_left_out(model: Emulator) -> LeftOut:
    """An emulator keeps its left-out predictions, since they take several fits."""
    left_out = model.mixture.left_out(model.dataset)
    if left_out is None:
        left_out = hardest_left_out(model)
        model.mixture.keep_left_out(left_out, model.dataset)
    return left_out
