"""A model that is one stated choice of each term of the equation."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.utils.types import DEFAULT
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from hrk_torch.core.fitting.embeddings import common_units
from hrk_torch.core.fitting.search import NewtonSearch, Search
from hrk_torch.core.fitting.specification import Fit, Scale, Solver, Specification, condition, prior_of
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.noise.unknown import UnknownNoise
from hrk_torch.core.numerics.batches import snapshot
from hrk_torch.core.posterior.prior import GradientModel
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.runs import Runs
from hrk_torch.core.scales.constant import ConstantScale
from hrk_torch.core.scales.rational import HeldScale
from hrk_torch.core.solvers.dense import Dense
from hrk_torch.core.solvers.vecchia import Vecchia
from hrk_torch.core.solvers.with_gradients import WithGradients, contradicted_inputs
from hrk_torch.core.trends import Basis
from hrk_torch.inputs.arrays.checks import Array
from hrk_torch.inputs.arrays.frames import check_same_rows
from hrk_torch.inputs.runs.dataset import Dataset, RowNames, training_set
from hrk_torch.inputs.runs.gradients import with_gradients
from hrk_torch.models.adapter.autograd import AutogradSearch
from hrk_torch.models.adapter.networks import (
    agree_on_rows,
    fit_on_learned_features,
    trained_networks,
    warn_of_training_pretrained,
)
from hrk_torch.models.adapter.parameters import (
    attach_gradients,
    attach_noise,
    check_can_fit,
    held,
    keep_members,
    read_fit,
    show_fit,
)
from hrk_torch.models.adapter.state import InputTransformOption, ModelState, OutcomeTransformOption
from hrk_torch.models.describe import describe, warn_of_placeholders, warn_of_suspects
from hrk_torch.models.estimating import estimate_named, estimate_own
from hrk_torch.models.files.transforms import OWN, describe_transform
from hrk_torch.models.gradients import check_gradients, check_kernel, contradictions, warn_of_contradictions
from hrk_torch.models.settings import (
    NOISES,
    Options,
    build_kernel,
    default_input_transform,
    lengthscale_owner,
    refuse_unknown_options,
    resolve,
)
from hrk_torch.models.surrogate import Surrogate, check_fitted
from hrk_torch.modules import RationalKernel, RationalMean
from hrk_torch.modules.kernels import NamedKernel
from hrk_torch.modules.state import assign


class KrigingModel(Surrogate):
    """`y(x) = trend(x) + scale(x) * Z(x) + noise(x)`. Each model is a choice of the scale and the noise.

    Args:
        train_X: `batch x N x d` inputs. Arrays and data frames work too, and repeated rows are merged.
        train_Y: `batch x N x m` outputs, or a vector. Each output gets its own parameters.
        train_Yvar: Known noise variances, in units of Y squared.
        input_transform: A BoTorch input transform. The default maps the data's range to the unit cube.
        outcome_transform: A BoTorch outcome transform. The default standardises. None turns either off.
        kernel: "blend" (the default), "matern52_product" (the default where noise is declared),
            "matern32_product", "gaussian", "rational_quadratic", "matern12", "matern32", "matern52", "tanimoto"
            for bits, counts or embeddings, or any GPyTorch kernel with a unit diagonal.
        lengthscale: Lengthscales to hold fixed, in the units of the transformed inputs.
        nugget: A nugget to hold fixed, relative to the signal's variance. With noise it is the noise ratio g.
        noise: "none" for a deterministic simulator, "constant" or "varying". "auto", the default of `HRK`, allows
            for constant noise until the runs rule it out. "unlikely", that of the other kriging models, takes the runs
            as exact until they show noise. With a fixed `nugget` the default is "none".
        trend: "zero", "constant", "linear", "quadratic", or a function from transformed inputs to basis columns.
        noise_lengthscale: Whether the lengthscales of varying noise are "linked" to the signal's, or "free".
        neighbors: From how many of its nearest sites each point is predicted (Vecchia's approximation). The default
            is all of them up to 10,000 sites, or 1,500 with a `FeatureKernel`, and 300 above.
        ard: Whether each input has a lengthscale of its own, or all share one. The default lets the runs decide, from
            32 inputs on.
        gradients: For `OrdinaryKriging`, `HRK`, `HomGP` and `HetGP`: the `batch x N x d` or `batch x N x m x d`
            derivatives of the outputs in the inputs, with NaN where unknown. A frame's columns are matched by name.
    """

    _noises: ClassVar[tuple[str, ...]] = tuple(NOISES)  # the default comes first
    _is_rational: ClassVar[bool] = False
    _takes_gradients: ClassVar[bool] = False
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
        neighbors: int | None = None,
        ard: bool | None = None,
        gradients: Array | None = None,
        **unknown: object,
    ) -> None:
        refuse_unknown_options(type(self).__name__, unknown)
        options = Options(
            kernel=kernel,
            lengthscale=lengthscale,
            nugget=nugget,
            noise=noise,
            trend=trend,
            noise_lengthscale=noise_lengthscale,
            neighbors=neighbors,
            ard=ard,
        )
        form = agree_on_rows(kernel, train_X, train_Y)
        if gradients is not None and not self._takes_gradients:
            raise UnsupportedError(f"{type(self).__name__} takes no gradients. Use Emulator, HRK or OrdinaryKriging.")
        check_same_rows({"train_X": train_X, "gradients": gradients})
        dataset = with_gradients(training_set(form.flattened(train_X), train_Y, train_Yvar), gradients)
        dataset = replace(dataset, row_names=RowNames.of(train_X, train_Y))
        dataset, settings = resolve(dataset, type(self).__name__, self._noises, options)
        warn_of_training_pretrained(kernel)
        if input_transform is DEFAULT:
            input_transform = default_input_transform(dataset.X, kernel, settings.ard, form)
        super().__init__(dataset, input_transform, outcome_transform)
        self.row_form = form
        self.settings = settings
        self._check_size(dataset)
        if dataset.gradients is not None:
            check_kernel(settings.kernel)
            check_gradients(self)
        self._build_modules(settings.kernel or kernel, trend)

    @torch.no_grad()
    def _build_modules(self, kernel: str | Kernel, trend: str | Basis) -> None:
        X = self._anchors()
        settings = self.settings
        batch_shape = X.shape[:-2]
        n, d = X.shape[-2:]
        anchors = X if self._is_rational else X[..., :0, :]
        base_kernel = build_kernel(kernel, settings.lengthscale, X)
        self.covar_module = RationalKernel(base_kernel, anchors, shrinkage=0)  # the core's fit has its own
        self.mean_module = RationalMean(trend, d, batch_shape, X.device).to(X)
        self.covar_module.rescale = self.mean_module.rescale = self.units.rescale
        columns = self.mean_module.coefficients.shape[-1]
        derivatives = 0 if self.dataset.gradients is None else int(self.dataset.gradients.isfinite().sum())
        if columns > 1 and columns >= n + derivatives // batch_shape.numel():
            raise ValueError(
                f"trend has {columns} columns but train_X has {n} distinct rows. Add runs, or simplify the trend."
            )
        ratio = settings.noise.first_ratio(n) if settings.nugget is None else max(settings.nugget, 1e-300)
        self.log_nugget = nn.Parameter(X.new_full(batch_shape, ratio).log(), requires_grad=settings.nugget is None)
        runs = self.units.runs(self.dataset).at(self.solver.anchors(self.sites()))
        attach_noise(self, settings.noise.first_state(runs), settings.noise_kernel)
        if self.dataset.gradients is not None:
            attach_gradients(self, GradientModel.unused(X[..., 0, :]))

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        key = prefix + "found_noise"
        if hasattr(self, "found_noise") and prefix + "log_nugget" in state_dict:  # from a model that was told its noise
            state_dict.setdefault(key, torch.zeros_like(self.found_noise))
        elif key in state_dict and not state_dict[key].any():
            del state_dict[key]
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    # ----- the choices that a subclass makes

    def _scale(self) -> Scale:
        return ConstantScale()

    def _solver(self) -> Solver:
        if self.settings.neighbors is not None:
            return Vecchia(self.settings.neighbors)
        return Dense() if self.dataset.gradients is None else WithGradients()

    @property
    def solver(self) -> Solver:
        return self._solver()

    def _anchors(self) -> Tensor:
        """Return the sites that a fit takes all at once."""
        X = self.sites()
        some = self.solver.anchors(X)
        return X if some is None else X[..., some, :]

    def _family(self) -> Family:
        """Return the named kernel's family, in which frozen parameters are held."""
        kernel = self.covar_module.base_kernel
        lengthscale = held(kernel.raw_lengthscale, kernel.lengthscale[..., 0, :])
        shape = held(kernel.log_weight, kernel.log_weight) if kernel.correlation.num_shape else None
        if lengthscale is None and self.settings.ard is False:
            return Family(kernel.correlation, torch.ones_like(kernel.lengthscale[..., 0, :]), shape=shape)
        return Family(kernel.correlation, lengthscale, (None, None) if lengthscale is None else (1, 1), shape)

    def _search(self) -> Search:
        return AutogradSearch(self, self._anchors) if self._needs_autograd() else NewtonSearch(self._family())

    def _specification(self) -> Specification:
        basis = self.mean_module.basis
        trend = basis if self.settings.trend else partial(basis)  # the core must not look inside the user's own
        return Specification(self._search(), trend, self._scale(), self.settings.noise, self.solver)

    def _needs_autograd(self) -> bool:
        learns = any(p.requires_grad for p in (self.units.input_transform or nn.Identity()).parameters())
        return (
            learns
            or not isinstance(self.covar_module.base_kernel, NamedKernel)
            or self.settings.kernel is None
            or any(self.named_priors())
        )

    # ----- fitting

    def fit(self, warm_start: "KrigingModel | None" = None) -> Self:
        """Estimate the parameters, and return the model in eval mode. Frozen parameters are kept.

        Args:
            warm_start: A model of the same kind, fitted to similar data, whose optimum is tried beside this
                fit's own. The likelier is kept.

        Raises:
            ModelFittingError: If a member of the batch cannot be fitted. The message names it.
        """
        self._check_not_fantasy("fitted")
        check_can_fit(self)
        warn_of_placeholders(self)
        self._drop_stored_rule()
        self.eval()
        with torch.inference_mode(False), torch.no_grad():
            specification = self._with_warm_start(self._holding_frozen(self._specification()), warm_start)
            runs = self.units.runs(self.dataset)
            if runs.gradients is not None:
                runs = self._without_contradictions(specification, runs)
            result = self._estimate(specification, runs)
            check_fitted(result.variance)
            self._show(result)
            process = self.process()
            if process.coefficients is not None:  # widening the signal's variance has moved the trend a little
                assign(self.mean_module.coefficients, process.coefficients)
                self._remember(process)
            warn_of_suspects(self)
            if result.gradients is not None and process.sites.gradients is not None:
                is_given = process.sites.gradients.nan_to_num().any(-2)
                warn_of_contradictions(contradictions(self, is_given & ~result.gradients.directions.any(-1)))
        return self

    def _estimate(self, specification: Specification, runs: Runs) -> Fit:
        kernel = self.covar_module.base_kernel
        if trained_networks(kernel):
            return fit_on_learned_features(kernel, self._with_rivals(specification), runs)
        if specification.family is None:
            return estimate_own(self, specification, runs)
        own = self.units.transformed(self.dataset.sites, training=True)
        return estimate_named(specification, runs, self.settings.ard, common_units(own, runs.X))

    def _without_contradictions(self, specification: Specification, runs: Runs) -> Runs:
        if self._needs_autograd():
            raise UnsupportedError("gradients cannot be fitted under a GPyTorch prior. Remove the one or the other.")
        return runs.without_derivatives(contradicted_inputs(specification, runs))

    def _with_rivals(self, specification: Specification) -> list[Specification]:
        """Return the specifications among which held-out runs choose, once a network is trained on the others."""
        return [specification]

    def _holding_frozen(self, specification: Specification) -> Specification:
        kernel = self.covar_module
        scale = specification.scale
        if self._is_rational and not kernel.scale.log_weights.requires_grad:
            scale = HeldScale(snapshot(read_fit(self)).denominator)  # type: ignore[arg-type]
        lengthscale = lengthscale_owner(kernel.base_kernel)
        return replace(
            specification,
            scale=scale,
            noise=replace(specification.noise, held=held(self.log_nugget, self.nugget)),
            variance=held(kernel.log_outputscale, kernel.outputscale),
            widen=not lengthscale.has_lengthscale or lengthscale.raw_lengthscale.requires_grad,
            magnitude=self.units.magnitude(self.dataset),
        )

    def can_start_from(self, other: object) -> bool:
        def kind(model: KrigingModel) -> tuple[object, ...]:
            noise = UnknownNoise if isinstance(model.settings.noise, UnknownNoise) else type(model.settings.noise)
            return model.settings.kernel, noise, model.dataset.X.shape[-1], model.log_nugget.shape

        return isinstance(other, KrigingModel) and kind(other) == kind(self)

    def _with_warm_start(self, specification: Specification, other: "KrigingModel | None") -> Specification:
        if other is None or not isinstance(specification.search, NewtonSearch):
            return specification
        if not self.can_start_from(other):
            raise ValueError("warm_start must be a model with the same kernel, noise, inputs, outputs and batch shape.")
        earlier = specification.noise.optimum_of(snapshot(read_fit(other)))
        return replace(specification, search=replace(specification.search, earlier=earlier))

    def _show(self, result: Fit) -> None:
        show_fit(self, result)

    def _read(self) -> Fit:
        return read_fit(self)

    def _condition(self) -> Process:
        runs = self.units.runs(self.dataset)
        process = condition(self._specification(), snapshot(self._read()), runs)
        check_fitted(process.check_value(runs))
        return process

    def _follow(self, process: Process, dataset: Dataset) -> Process:
        return self.settings.noise.follow(process, self.units.runs(dataset))

    # ----- what was fitted

    @property
    def assumes_exact_runs(self) -> bool:
        return not self.found_noise.any() if hasattr(self, "found_noise") else self.settings.noise.is_exact

    @property
    def is_fitted(self) -> bool:
        variance = self.covar_module.log_outputscale  # a fit, a loaded state or the user's own hand moves it
        return bool(variance.any()) or not variance.requires_grad

    @property
    def has_known_noise(self) -> bool:
        return self.settings.noise.is_known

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
        if not hasattr(self, "noise_module"):
            return torch.zeros_like(self.log_nugget, dtype=torch.bool)
        return self.noise_module.delta.detach().any(-1)

    def __repr__(self) -> str:
        return describe(self, self._fitted_facts())

    def _fitted_facts(self) -> dict[str, Any]:
        """Return what a subclass adds to the repr."""
        return {}

    # ----- GPyTorch's view

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # GPyTorch would krige from the prior, and condition on the values alone.
        if self.solver.is_kriging and (self.training or self.dataset.gradients is None):
            return ModelState.__call__(self, *args, **kwargs)
        return self._prior(*args) if self.training else self._posterior_moments(*args)

    def forward(self, X: Tensor) -> MultivariateNormal:
        """Return the prior at X, which in train mode is in the user's units, as for `SingleTaskGP`."""
        return self._prior(X) if self.solver.is_kriging else super().forward(X)

    def _prior(self, X: Tensor) -> MultivariateNormal:
        X = self._in_training_units(X)
        return MultivariateNormal(self.mean_module(X), self.covar_module(X))

    def likelihood_noise(self, X: Tensor | None) -> Tensor:
        runs = self.units.runs(self.dataset)
        units = self.units
        prior = prior_of(self._specification(), self._read(), runs)
        noise = prior.noise or (lambda points: torch.zeros_like(points[..., 0]))
        if X is None or torch.equal(X, self.train_inputs[0]):
            signal = self.covar_module(units.transformed(self.dataset.sites, training=True), diag=True)
            return prior.jitter[..., None] * signal + runs.merge(runs.variances(noise(runs.X))).variance
        X = self._in_training_units(X)
        rough = 0.0 if prior.roughness is None else prior.roughness[..., None] * self.covar_module(X, diag=True)
        return noise(units.rescale(X)) + rough

    # ----- copies and files

    def keep_outputs(self, indices: list[int]) -> None:
        super().keep_outputs(indices)
        keep_members(self, indices)
        self.covar_module.rescale = self.mean_module.rescale = self.units.rescale
        if self.settings.lengthscale is not None:
            self.settings = replace(self.settings, lengthscale=self.lengthscale)

    def constructor_options(self) -> dict[str, Any]:
        options = {**self.settings.arguments(), **{name: getattr(self, name) for name in self._extra_options}}
        own = {name: options[name] or OWN for name in ("kernel", "trend")}
        return options | own | {"outcome_transform": describe_transform(self.units.outcome_transform)}

    def _check_not_fantasy(self, verb: str) -> None:
        self._refuse_fantasies(self.log_nugget.shape, verb)
