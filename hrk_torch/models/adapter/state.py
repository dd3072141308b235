"""A model's data and transforms, as GPyTorch and BoTorch expect to find them, and its cached posterior."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Self, TypeAlias

import torch
from botorch.exceptions import BotorchWarning
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import _DefaultType
from gpytorch.models import ExactGP
from torch import Tensor, nn
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

from hrk_torch.core.kernels.maps import Encoder
from hrk_torch.core.numerics.geometry import input_box
from hrk_torch.core.posterior.process import Process
from hrk_torch.inputs.arrays.checks import check_finite
from hrk_torch.inputs.arrays.rows import RowForm
from hrk_torch.inputs.runs.dataset import Dataset, training_set
from hrk_torch.inputs.spaces.space import Reader, numbers_only
from hrk_torch.models.adapter.likelihood import KrigingLikelihood
from hrk_torch.models.units import RangeScaling, Units, default_outcome_transform

InputTransformOption: TypeAlias = InputTransform | _DefaultType | None
OutcomeTransformOption: TypeAlias = OutcomeTransform | _DefaultType | None

# A buffer that marks a model from a release up to 0.3.0, whose intervals of the response count no roughness.
SMOOTH_INTERVALS = "smooth_intervals"


class ModelState(BatchedMultiOutputGPyTorchModel, ExactGP):
    """An `ExactGP` on the distinct sites and their mean responses.

    The data set in the user's units is the one source of truth. `train_inputs` and `train_targets` are derived
    from it, and the transforms learn once, so a change of mode moves nothing.
    """

    dataset: Dataset
    row_form = RowForm()
    _cache: tuple[list[Tensor], Process | None] | None = None

    def __init__(self, dataset: Dataset, inputs: InputTransformOption, outcomes: OutcomeTransformOption) -> None:
        ExactGP.__init__(self, None, None, KrigingLikelihood())
        self.likelihood.attach(self)
        self.hold(dataset)
        X = dataset.X
        Y = dataset.Y
        with torch.no_grad():
            if isinstance(inputs, _DefaultType):
                self.input_transform = RangeScaling(input_box(X)).eval()
            elif inputs is not None:
                check_finite(inputs.to(X).train()(X), "train_X, after the input_transform,")
                self.input_transform = inputs.eval()
            outcomes = default_outcome_transform(Y) if isinstance(outcomes, _DefaultType) else outcomes
            if outcomes is not None:
                check_finite(outcomes.train()(Y, X=X)[0], "train_Y, after the outcome_transform,")
                self.outcome_transform = outcomes.to(Y).eval()

    @property
    @abstractmethod
    def assumes_exact_runs(self) -> bool:
        """Whether different outputs at equal inputs are an error."""

    @abstractmethod
    def _condition(self) -> Process:
        """Return the posterior at the present parameters."""

    @abstractmethod
    def likelihood_noise(self, X: Tensor | None) -> Tensor:
        """Return what GPyTorch must add to the kernel's diagonal: at the sites, or for one run at each of X."""

    @property
    def units(self) -> Units:
        """The maps between the user's units and the model's."""
        transforms = self._modules.get("input_transform"), self._modules.get("outcome_transform")
        return Units(*transforms, self._num_outputs, counts_roughness=SMOOTH_INTERVALS not in self._buffers)

    @property
    def member_shape(self) -> torch.Size:
        """The batch shape, followed by the number of outputs if there are several."""
        return self._aug_batch_shape

    @property
    def input_names(self) -> list[str] | None:
        """The names of the inputs, if they came with any."""
        return self.dataset.input_names and list(self.dataset.input_names)  # type: ignore[return-value]

    @property
    def output_names(self) -> list[str] | None:
        """The names of the outputs, if they came with any."""
        return self.dataset.output_names and list(self.dataset.output_names)  # type: ignore[return-value]

    @property
    def reader(self) -> Reader:
        """What turns the user's points into a checked tensor, matching columns by name."""
        space = numbers_only(self.dataset.X.shape[-1], self.dataset.input_names)
        return Reader(space, self.dataset.X.device, self.row_form)

    @property
    def query_reader(self) -> Reader:
        """The same for points to predict at, which lack the columns that an `AppendFeatures` gives them."""
        if not (appended := self.units.appended_columns(self.dataset.X)):
            return self.reader
        width = self.dataset.X.shape[-1] - appended
        names = self.dataset.input_names
        return Reader(numbers_only(width, names and names[:width]), self.dataset.X.device)

    def own_encoders(self) -> tuple[Encoder, ...]:
        """Return the maps of `q x d` points that come after any input transform."""
        return ()

    def sites(self) -> Tensor:
        """Return the distinct inputs as the core sees them."""
        return self.units.points(self.dataset.sites, training=True)

    def hold(self, dataset: Dataset, process: Process | None = None) -> None:
        """Take other data, and the posterior given them if that is at hand. The parameters stay."""
        self.dataset = dataset
        self._set_dimensions(dataset.Y, dataset.Y)
        self._clear_cache()
        if process is not None:
            self._remember(process)

    def _check_further_runs(self, new: Dataset) -> None:
        """Refuse runs that the present parameters cannot take."""

    # ----- the cache

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._cache = None

    def _watched(self) -> Iterable[Tensor]:
        """Return the tensors that a user may change in place, and on which the posterior depends."""
        return (*self.parameters(), *self.buffers())

    def _remember(self, process: Process | None) -> None:
        self._cache = [tensor.detach().clone() for tensor in self._watched()], process

    def _drop_stale_caches(self) -> None:
        """Forget our posterior and GPyTorch's if some parameter has changed, by whatever route."""
        if self._cache is None or not all(map(torch.equal, self._watched(), self._cache[0])):
            self._clear_cache()

    def process(self, merged: bool = False) -> Process:
        """Return the posterior. With `merged`, it has one site for each distinct input, which updates may not."""
        self._drop_stale_caches()
        process = None if self._cache is None else self._cache[1]
        if process is None or (merged and process.sites.y.shape[-1] != len(self.dataset.groups.first)):
            # The cache outlives the caller's modes. It needs a graph only for a fantasy's runs.
            with (
                temporarily_clear_interpreter_stack(),  # of torch.func's transforms
                torch.inference_mode(False),
                torch.set_grad_enabled(self.dataset.X.requires_grad),
            ):
                process = self._condition()
                self._remember(process)
        return process

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self._drop_stale_caches()
        if self._cache is None:
            self._remember(None)
        return super().__call__(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": None, "prediction_strategy": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.likelihood.attach(self)

    # ----- GPyTorch's and BoTorch's view of the same state

    def _in_training_units(self, X: Tensor) -> Tensor:
        """Transform the points of a call in train mode, which are in the user's units, as for `SingleTaskGP`."""
        if not self.training or self.units.input_transform is None:
            return X
        return self.units.transformed(X if self._num_outputs == 1 else X[..., 0, :, :], training=True)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The distinct sites. In eval mode they have been through any input transform that you passed."""
        X = self._original_train_inputs if self.training else self.units.transformed(self.dataset.sites, True).detach()
        return (X.expand(*self._aug_batch_shape, -1, -1),)

    @train_inputs.setter
    def train_inputs(self, value: None) -> None:
        _refuse_assignment(value)

    @property
    def train_targets(self) -> Tensor:
        """The transformed mean response at each site."""
        runs = self.units.runs(self.dataset)
        return runs.merge(None if runs.variance is None or runs.variance.isnan().any() else runs.variance).y

    @train_targets.setter
    def train_targets(self, value: None) -> None:
        _refuse_assignment(value)

    def set_train_data(self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True) -> None:
        """Replace the runs, keeping the parameters. `inputs` are in the user's units, `targets` in the model's."""
        if self.dataset.Yvar is not None or self.dataset.gradients is not None:
            raise ValueError(
                "set_train_data cannot replace train_Yvar or gradients. Build a new model, and load this state_dict."
            )
        if isinstance(inputs, list | tuple):
            inputs = inputs[0]
        X = self.reader(self._original_train_inputs if inputs is None else inputs, "inputs")
        X = X[..., 0, :, :] if X.dim() > self.dataset.Y.dim() else X
        dataset = training_set(X, self.units.restore(X, self.train_targets if targets is None else targets)[0], None)
        if strict and dataset.X.shape != self.dataset.sites.shape:
            raise ValueError("The new data have another shape than the old. Pass strict=False.")
        self._check_further_runs(dataset)
        if self.assumes_exact_runs:
            dataset.check_deterministic("targets")
        self.hold(replace(self.dataset, X=dataset.X, Y=dataset.Y, omitted=(), before_screening=None))

    @property
    def _original_train_inputs(self) -> Tensor:
        return self.units.for_each_output(self.dataset.sites)

    @property
    def _has_transformed_inputs(self) -> bool:
        return not self.training

    def _set_transformed_inputs(self) -> None:
        """Do nothing: `train_inputs` follows the mode."""

    _revert_to_original_inputs = _set_transformed_inputs

    def train(self, mode: bool = True) -> Self:
        """Switch mode. The transforms stay in eval mode, so that they never learn again."""
        super().train(mode)
        for name in ("input_transform", "outcome_transform"):
            if (transform := self._modules.get(name)) is not None:
                transform.eval()
        return self

    def load_state_dict(
        self, state_dict: Any, strict: bool = True, keep_transforms: bool = True, assign: bool = False
    ) -> Any:
        """Load parameters and transforms, also from a model of another size. The runs stay as they are."""
        self._clear_cache()
        return nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        self._drop_stored_rule()
        if prefix + SMOOTH_INTERVALS in state_dict:
            self.register_buffer(SMOOTH_INTERVALS, self.dataset.X.new_ones((), dtype=torch.long))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _drop_stored_rule(self) -> None:
        """Take the present release's rule for intervals, as any new fit does."""
        self._buffers.pop(SMOOTH_INTERVALS, None)
        self._clear_cache()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move(tensor: Tensor) -> Tensor:  # the arithmetic stays float64 whatever is asked
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        if (asked := fn(self.dataset.X[..., :0, :]).dtype) != torch.float64:
            warnings.warn(
                f"The model stays in float64, though {asked} was asked for: its matrices are too close to singular "
                "for less. It takes points of any dtype. Cast its results instead.",
                BotorchWarning,
                stacklevel=3,
            )
        if move(self.dataset.X).device != self.dataset.X.device:
            self.hold(self.dataset.map(move))
        nn.Module._apply(self, move, recurse)  # noqa: SLF001 (ExactGP's would assign the training data)
        return self


def _refuse_assignment(value: object) -> None:
    if value is not None:  # ExactGP's constructor assigns None
        raise AttributeError("The training data cannot be assigned. Call set_train_data or condition_on_observations.")
