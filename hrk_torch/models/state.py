"""What a model is made of: its runs, its transforms and its modules, as GPyTorch expects to find them."""

from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias

import torch
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT, _DefaultType
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from torch import Tensor, nn

from hrk_torch.checks import Array, as_tensor, check_choice, check_finite, check_number
from hrk_torch.core.likelihood import least_nugget
from hrk_torch.core.noise import interpolate_variances
from hrk_torch.core.process import Data
from hrk_torch.core.replicates import find_sites, pool
from hrk_torch.core.trends import Basis
from hrk_torch.core.weights import Rule
from hrk_torch.models.likelihood import KrigingLikelihood
from hrk_torch.models.runs import Runs, training_runs
from hrk_torch.models.settings import Settings, build_kernel, lengthscale_owner
from hrk_torch.models.units import Units, default_input_transform, default_outcome_transform
from hrk_torch.modules import LatentNoise, RationalKernel, RationalMean

InputTransformOption: TypeAlias = InputTransform | _DefaultType | None
OutcomeTransformOption: TypeAlias = OutcomeTransform | _DefaultType | None


class ModelState(BatchedMultiOutputGPyTorchModel, ExactGP):
    """An `ExactGP` on the distinct sites and their mean responses.

    The runs in the user's units are the one source of truth. `train_inputs` and `train_targets` are derived
    from them, and the transforms learn once, so a change of mode moves nothing.
    """

    _rule: ClassVar[Rule | None] = None  # gives the weights of a rational scale
    _noises: ClassVar[tuple[str, ...]] = ("none", "constant", "varying")  # the default comes first
    _extra_options: ClassVar[tuple[str, ...]] = ()  # attributes that hold a subclass's own arguments

    def __init__(
        self,
        train_X: Array,
        train_Y: Array,
        train_Yvar: Array | None = None,
        input_transform: InputTransformOption = DEFAULT,  # not keyword-only, or Ax would not find them
        outcome_transform: OutcomeTransformOption = DEFAULT,
        *,
        kernel: str | Kernel | None = None,
        lengthscale: Array | None = None,
        nugget: float | None = None,
        noise: str | None = None,
        trend: str | Basis = "constant",
        noise_lengthscale: str = "linked",
    ) -> None:
        runs = training_runs(train_X, train_Y, train_Yvar)
        runs, noise = self._resolve_noise(runs, noise, nugget)
        check_choice(noise_lengthscale, "noise_lengthscale", ("linked", "free"))
        if kernel is None:
            kernel = "blend" if noise == "none" else "matern52_product"
        ExactGP.__init__(self, None, None, KrigingLikelihood())
        self.likelihood.attach(self)
        self._runs = runs
        self._settings = Settings(
            kernel=kernel if isinstance(kernel, str) else None,
            lengthscale=None if lengthscale is None else as_tensor(lengthscale, "lengthscale", runs.X.device).detach(),
            nugget=None if nugget is None else check_number(nugget, "nugget"),
            noise=noise,
            trend=trend if isinstance(trend, str) else None,
            noise_lengthscale=noise_lengthscale,
        )
        self._set_dimensions(runs.X, runs.Y)
        self._learn_transforms(input_transform, outcome_transform)
        self._build_modules(kernel, trend)

    def _resolve_noise(self, runs: Runs, noise: str | None, nugget: float | None) -> tuple[Runs, str]:
        if noise is not None:
            check_choice(noise, "noise", self._noises)
        if runs.Yvar is not None and not runs.Yvar.any() and (noise or self._noises[0]) == "none":
            runs = Runs(runs.X, runs.Y)  # variances of zero say that the runs are exact
        if runs.Yvar is None:
            noise = noise or self._noises[0]
            if noise == "none":
                runs.check_deterministic("train_Y")
            return runs, noise
        if self._noises == ("none",):
            raise ValueError(f"{type(self).__name__} models exact runs. Drop train_Yvar, or use HRK or HomGP.")
        if noise not in (None, self._noises[0]) or nugget is not None:
            raise ValueError(
                "train_Yvar gives the noise, so noise and nugget cannot be set as well. Drop one or the other."
            )
        return runs, "known"

    @torch.no_grad()
    def _learn_transforms(self, inputs: InputTransformOption, outcomes: OutcomeTransformOption) -> None:
        X, Y = self._runs.X, self._runs.Y
        if isinstance(inputs, _DefaultType):
            self.input_transform = default_input_transform(X).eval()
        elif inputs is not None:
            inputs.to(X).train()(X)
            self.input_transform = inputs.eval()
        outcomes = default_outcome_transform(Y) if isinstance(outcomes, _DefaultType) else outcomes
        if outcomes is not None:
            check_finite(outcomes.train()(Y, X=X)[0], "train_Y, after the outcome_transform,")
            self.outcome_transform = outcomes.to(Y).eval()

    @torch.no_grad()
    def _build_modules(self, kernel: str | Kernel, trend: str | Basis) -> None:
        X, settings = self._sites(), self._settings
        batch_shape, (n, d) = X.shape[:-2], X.shape[-2:]
        self.covar_module = RationalKernel(build_kernel(kernel, settings.lengthscale, X), self._anchors(X))
        self.mean_module = RationalMean(trend, d, batch_shape).to(X)
        columns = self.mean_module.coefficients.shape[-1]
        if columns > 1 and columns >= n:
            raise ValueError(
                f"trend has {columns} columns but train_X has {n} distinct rows. Add runs, or simplify the trend."
            )
        start = least_nugget(n) if settings.noise in ("none", "known") else 0.05
        nugget = X.new_full(batch_shape, start if settings.nugget is None else max(settings.nugget, 1e-300))
        self.log_nugget = nn.Parameter(nugget.log(), requires_grad=settings.nugget is None)
        if settings.noise == "varying":
            self.noise_module = LatentNoise(X, self._noise_kernel)

    def _constructor_options(self) -> dict[str, Any]:
        """Return the keyword arguments that build this model again, but for the transforms."""
        options = {**vars(self._settings), **{name: getattr(self, name) for name in self._extra_options}}
        return {**options, "noise": None if self._settings.noise == "known" else self._settings.noise}

    def _can_start_from(self, other: object) -> bool:
        def kind(model: ModelState) -> tuple[object, ...]:
            return model._settings.kernel, model._settings.noise, model._runs.X.shape[-1], model.log_nugget.shape

        return isinstance(other, ModelState) and kind(other) == kind(self)

    @property
    def _noise_kernel(self) -> str:
        kernel = self._settings.kernel
        return "matern52" if kernel is None or kernel == "blend" else kernel

    @property
    def _units(self) -> Units:
        return Units(self._modules.get("input_transform"), self._modules.get("outcome_transform"), self._num_outputs)

    def _sites(self) -> Tensor:
        return self._units.points(self._runs.distinct_X, training=True)

    def _anchors(self, sites: Tensor) -> Tensor:
        return sites[..., :0, :] if type(self)._rule is None else sites

    @property
    def lengthscale(self) -> Tensor | None:
        """The kernel's `batch x 1 x d` lengthscales, in the units of the transformed inputs."""
        value = lengthscale_owner(self.covar_module.base_kernel).lengthscale
        return None if value is None else value.detach()

    @property
    def nugget(self) -> Tensor:
        """The nugget, relative to the signal's variance. With fitted noise it is the noise ratio g."""
        return self.log_nugget.detach().exp()

    @property
    def noise_varies(self) -> Tensor:
        """Whether each member's noise varies. With `noise="varying"`, False is the fall-back to constant noise."""
        if self._settings.noise != "varying":
            return torch.zeros_like(self.log_nugget, dtype=torch.bool)
        varies: Tensor = self.noise_module.delta.detach().any(-1)
        return varies

    def _known_noise(self) -> Callable[[Tensor], Tensor]:
        """Return the function that carries the given variances to other points."""
        runs, units = self._runs, self._units
        assert runs.Yvar is not None
        given = ~runs.Yvar.isnan().movedim(-2, 0).flatten(1).any(-1)
        X, Y, Yvar = runs.X[..., given, :], runs.Y[..., given, :], runs.Yvar[..., given, :]
        variances, sites = units.responses(X, Y, Yvar)[1], find_sites(X)
        assert variances is not None
        means = pool(sites, variances, variances.new_ones(variances.shape[-1])).mean
        points = units.points(X[..., sites.first, :], training=True).detach()
        return lambda X: interpolate_variances(X, points, means)

    def _pool(self, noise: Callable[[Tensor], Tensor] | None) -> tuple[Data, Tensor]:
        """Pool the runs, and return each one's variance too: the given one, or else what `noise` predicts."""
        runs, X = self._runs, self._sites()
        y, given = self._units.responses(runs.X, runs.Y, runs.Yvar)
        variance = torch.zeros_like(y) if noise is None else noise(X)[..., runs.sites.of_run]
        if given is not None:
            variance = torch.where(given.isnan(), variance, given)
        pooled = pool(runs.sites, y, variance)
        if noise is None:  # copies of an exact run are one run
            return Data(X, pooled.mean, pooled.variance, torch.zeros_like(y[..., 0]), X.shape[-2]), variance
        return Data(X, pooled.mean, pooled.variance, pooled.scatter.sum(-1), y.shape[-1]), variance

    # ----- GPyTorch's and BoTorch's view of the same state

    def forward(self, X: Tensor) -> MultivariateNormal:
        """Return the prior at X, which in train mode is in the user's units, as for `SingleTaskGP`."""
        X = self._in_training_units(X)
        return MultivariateNormal(self.mean_module(X), self.covar_module(X))

    def _in_training_units(self, X: Tensor) -> Tensor:
        if not self.training or self._units.input_transform is None:
            return X
        return self._units.points(X if self._num_outputs == 1 else X[..., 0, :, :], training=True)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The distinct sites: in the user's units in train mode, and transformed in eval mode."""
        X = self._original_train_inputs if self.training else self._sites().detach()
        return (X.expand(*self._aug_batch_shape, -1, -1),)

    @train_inputs.setter
    def train_inputs(self, value: None) -> None:
        _refuse_assignment(value)

    @property
    def train_targets(self) -> Tensor:
        """The transformed mean response at each site."""
        runs = self._runs
        y, variance = self._units.responses(runs.X, runs.Y, runs.Yvar)
        usable = variance is not None and not variance.isnan().any()
        return pool(runs.sites, y, variance if usable and variance is not None else torch.ones_like(y)).mean

    @train_targets.setter
    def train_targets(self, value: None) -> None:
        _refuse_assignment(value)

    def set_train_data(self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True) -> None:
        """Replace the runs, keeping the parameters. `inputs` are in the user's units, `targets` in the model's."""
        if self._runs.Yvar is not None:
            raise ValueError(
                "set_train_data cannot replace train_Yvar. Build a new model and load this one's state_dict."
            )
        X = self._original_train_inputs if inputs is None else inputs[0] if isinstance(inputs, list | tuple) else inputs
        X = X[..., 0, :, :] if X.dim() > self._runs.Y.dim() else X
        runs = training_runs(X, self._units.restore(X, self.train_targets if targets is None else targets)[0], None)
        if strict and runs.X.shape != self._runs.distinct_X.shape:
            raise ValueError("The new data have another shape than the old. Pass strict=False.")
        if self._settings.noise == "none":
            runs.check_deterministic("targets")
        self._runs = runs
        self._clear_cache()

    @property
    def _original_train_inputs(self) -> Tensor:
        return self._units.for_each_output(self._runs.distinct_X)

    @property
    def _has_transformed_inputs(self) -> bool:
        return not self.training

    def _set_transformed_inputs(self) -> None:
        """Do nothing: `train_inputs` follows the mode."""

    _revert_to_original_inputs = _set_transformed_inputs

    def train(self, mode: bool = True) -> Self:
        """Switch mode. The transforms stay in eval mode, so that they never learn again."""
        super().train(mode)
        for transform in (self._units.input_transform, self._units.outcome_transform):
            if transform is not None:
                transform.eval()
        return self

    def load_state_dict(
        self, state_dict: Any, strict: bool = True, keep_transforms: bool = True, assign: bool = False
    ) -> Any:
        """Load parameters and transforms, also from a model of another size. The runs stay as they are."""
        return nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move(tensor: Tensor) -> Tensor:  # the arithmetic stays float64 whatever is asked
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        if move(self._runs.X).device != self._runs.X.device:
            self._runs = self._runs.map(move)
            self._clear_cache()
        nn.Module._apply(self, move, recurse)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.likelihood.attach(self)


def _refuse_assignment(value: object) -> None:
    if value is not None:  # ExactGP's constructor assigns None
        raise AttributeError("The training data cannot be assigned. Call set_train_data or condition_on_observations.")
