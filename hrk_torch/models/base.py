"""What every model does: fit, predict, condition and save."""

import os
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any, ClassVar, Self, cast

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import FantasizeMixin
from botorch.models.utils import fantasize
from botorch.posteriors import Posterior
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from hrk_torch.checks import Array, as_points, as_tensor
from hrk_torch.core.correlations import CORRELATIONS
from hrk_torch.core.gaussian import KrigingProcess
from hrk_torch.core.likelihood import least_nugget
from hrk_torch.core.linalg import TINY
from hrk_torch.core.noise import Latent, NoiseField
from hrk_torch.core.process import Data, Prior, Process
from hrk_torch.core.weights import rational_denominator
from hrk_torch.models import storage
from hrk_torch.models.describe import describe
from hrk_torch.models.fitting import check_fitted, fit_kriging
from hrk_torch.models.outputs import keep_outputs
from hrk_torch.models.posterior import ProcessPosterior
from hrk_torch.models.prediction import Prediction, make_prediction
from hrk_torch.models.runs import Runs, as_runs
from hrk_torch.models.state import ModelState
from hrk_torch.modules.kernels import NamedKernel, as_function

RAISED_NUGGET = 1e-8  # above any that rounding calls for


class KrigingModel(ModelState, FantasizeMixin):
    """`y(x) = trend(x) + scale(x) * Z(x) + noise(x)`. Each model is a choice of the scale and the noise.

    Args:
        train_X: `batch x N x d` inputs. Arrays and data frames work too, and repeated rows are pooled.
        train_Y: `batch x N x m` outputs, or a vector. Each output gets its own parameters.
        train_Yvar: Known noise variances, in units of Y squared.
        input_transform: A BoTorch input transform. The default maps the data's range to the unit cube.
        outcome_transform: A BoTorch outcome transform. The default standardises. None turns either off.
        kernel: "blend" (the default without noise), "matern52_product" (the default with noise),
            "matern32_product", "gaussian", "rational_quadratic", "matern12", "matern32", "matern52", or any
            GPyTorch kernel with a unit diagonal.
        lengthscale: Lengthscales to hold fixed, in the units of the transformed inputs.
        nugget: A nugget to hold fixed, relative to the signal's variance. With noise it is the noise ratio g.
        noise: "none" for a deterministic simulator, "constant" or "varying".
        trend: "zero", "constant", "linear", "quadratic", or a function from transformed inputs to basis columns.
        noise_lengthscale: Whether the lengthscales of varying noise are "linked" to the signal's, or "free".
    """

    _process_class: ClassVar[type[KrigingProcess]] = KrigingProcess
    _cache: tuple[list[Tensor], Process] | None = None

    # ----- fitting

    def fit(self, warm_start: "KrigingModel | None" = None) -> Self:
        """Estimate the parameters, and return the model in eval mode.

        Args:
            warm_start: A model of the same kind, fitted to similar data, whose kernel starts the search.

        Raises:
            ModelFittingError: If a member of the batch cannot be fitted. The message names it.
        """
        self.eval()
        with torch.inference_mode(False), torch.no_grad():
            self._fit(warm_start)
        return self

    def _fit(self, warm_start: "KrigingModel | None") -> None:
        fit_kriging(self, warm_start)

    def custom_fit(self, mll: MarginalLogLikelihood, **kwargs: Any) -> MarginalLogLikelihood:
        """Fit when `fit_gpytorch_mll` asks. The search is our own, so settings for BoTorch's have no effect."""
        given = [name for name in ("closure", "optimizer") if kwargs.get(name) is not None]
        if given:
            raise UnsupportedError(f"{type(self).__name__} has its own fit and cannot use a {given[0]}. Leave it out.")
        self.fit()
        return mll.eval()

    # ----- the posterior process

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._cache = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": None, "prediction_strategy": None}

    def _process(self) -> Process:
        """Return the posterior, factoring afresh only if some parameter has changed, by whatever route."""
        state = [*self.parameters(), *self.buffers()]
        if self._cache is None or not all(map(torch.equal, state, self._cache[0])):
            # The cache outlives the caller's mode. It needs a graph only for a fantasy's runs.
            with torch.inference_mode(False), torch.set_grad_enabled(self._runs.X.requires_grad):
                prior = self._prior()
                self._remember(self._condition_prior(prior, self._pool(prior.noise)[0]))
        assert self._cache is not None
        return self._cache[1]

    def _remember(self, process: Process) -> None:
        self._cache = [tensor.detach().clone() for tensor in (*self.parameters(), *self.buffers())], process

    def _condition_prior(self, prior: Prior, data: Data) -> Process:
        process = self._process_class(prior, data)
        check_fitted(process.kriging.log_determinant(restricted=True))
        return process

    @torch.no_grad()
    def _prior(self) -> Prior:
        kernel, base = self.covar_module, self.covar_module.base_kernel
        nugget, weights = self.nugget, kernel.scale.weights
        if self._settings.noise in ("constant", "varying"):
            nugget = torch.full_like(nugget, least_nugget(len(self._runs.sites.first)))
        noise, roughness = self._noise_function(), self._roughness()
        prior = Prior(as_function(base), self.mean_module.basis, kernel.outputscale, nugget, noise, roughness)
        if kernel.anchors.numel():
            return replace(
                prior, anchors=kernel.anchors.clone(), denominator=lambda _, r: rational_denominator(r, weights)
            )
        if isinstance(base, NamedKernel) and base.active_dims is None:
            prior = replace(prior, named=(base.correlation, base.values().lengthscale))
        return replace(prior, variance=prior.variance / weights[..., 0].square())

    def _roughness(self) -> Tensor | None:
        """Return the nugget, where a fit to exact runs has had to raise it."""
        if self._settings.noise != "none" or self._settings.nugget is not None:
            return None
        raised = self.nugget > RAISED_NUGGET
        return self.nugget * raised if raised.any() else None

    def _noise_function(self) -> Callable[[Tensor], Tensor] | None:
        if self._settings.noise in ("none", "known"):
            return None if self._settings.noise == "none" else self._known_noise()
        level = (self.covar_module.log_outputscale + self.log_nugget).exp()[..., None]
        if self._settings.noise == "constant":
            return lambda X: level * torch.ones_like(X[..., 0])
        field = NoiseField(Latent(*(t.clone() for t in self.noise_module.values())), CORRELATIONS[self._noise_kernel])
        return lambda X: level * field(X).exp()

    def _likelihood_noise(self, X: Tensor | None) -> Tensor:
        """Return what GPyTorch must add to the kernel's diagonal: at the sites, or for one run at each of X."""
        noise, kernel = self._noise_function(), self.covar_module
        sites = self._sites()
        if X is None or torch.equal(X, self.train_inputs[0]):
            exact = self._settings.noise in ("none", "known")
            nugget = self.log_nugget.exp()[..., None] if exact else least_nugget(sites.shape[-2])
            added: Tensor = nugget * kernel(sites, diag=True) + self._pool(noise)[0].noise
            return added
        X = self._in_training_units(X)
        if (roughness := self._roughness()) is not None:
            return roughness[..., None] * cast(Tensor, kernel(X, diag=True))
        return torch.zeros_like(X[..., 0]) if noise is None else noise(X)

    # ----- predicting

    def _as_points(self, X: Array) -> Tensor:
        return as_points(X, self._runs.X.shape[-1], "X", self._runs.X.device)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Return BoTorch's posterior at the `batch x q x d` points X.

        Args:
            X: The points.
            output_indices: The outputs to keep.
            observation_noise: Whether to add the noise predicted at each point; or the
                `batch x q x m` variances to add, in units of Y squared.
            posterior_transform: A transform to apply last.
        """
        if self.training:
            self.eval()
        process, units, X = self._process(), self._units, self._as_points(X)
        points, noise = units.points(X), None
        if isinstance(observation_noise, Tensor):
            if not units.is_linear:
                raise UnsupportedError(
                    "A tensor of observation_noise needs a linear outcome_transform. Pass True instead."
                )
            variances = as_tensor(observation_noise, "observation_noise").expand(
                *observation_noise.shape[:-2], points.shape[-2], self._num_outputs
            )
            noise = units.to_members(variances) / units.affine(X)[1].square()
        elif observation_noise:
            noise = process.run_variance(points)
        outputs = list(output_indices or range(self._num_outputs))
        posterior: Posterior = ProcessPosterior(process, points, noise, units, outputs)
        if units.outcome_transform is not None and not units.is_linear:
            transform = units.outcome_transform
            transform = transform.subset_output(outputs) if output_indices else transform
            posterior = transform.untransform_posterior(posterior, X=X)
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def predict(self, X: Array) -> Prediction:
        """Return the marginal predictions at the `batch x n x d` points X, in bounded memory."""
        process, units, X = self._process(), self._units, self._as_points(X)
        with torch.set_grad_enabled(torch.is_grad_enabled() and X.requires_grad):
            points = units.points(X)
            noise = process.in_chunks(lambda part: process.run_variance(part)[..., None], points)[..., 0]
            return make_prediction(process, units, X, process.moments(points), noise, points)

    @torch.no_grad()
    def leave_one_out(self) -> Prediction:
        """Predict each distinct site from the others, in order of first appearance.

        All runs at the site are left out and the trend is estimated again. Other parameters stay as fitted.
        """
        process = self._pooled_process()
        noise = process.run_variance(process.data.X)
        return make_prediction(process, self._units, self._runs.distinct_X, process.leave_one_out(), noise, None)

    def _pooled_process(self) -> Process:
        if self._process().data.y.shape[-1] != len(self._runs.sites.first):  # an update kept copies apart
            self._clear_cache()
        return self._process()

    def scale(self, X: Array) -> Tensor:
        """Return the `batch x n x m` prior standard deviations of the signal, in the units of Y.

        Under a nonlinear outcome transform they are in the units of the transformed Y.
        """
        process, units, X = self._process(), self._units, self._as_points(X)
        with torch.set_grad_enabled(torch.is_grad_enabled() and X.requires_grad):
            scale = process.in_chunks(lambda part: process.scale(part)[..., None], units.points(X))[..., 0]
            return units.to_outputs(units.affine(X)[1] * scale)

    def log_likelihood(self) -> Tensor:
        """Return the log density of all the runs in the units of Y, for each member of the batch and each output."""
        process, runs, units = self._pooled_process(), self._runs, self._units
        value = process.log_likelihood()
        if process.prior.noise is not None:
            data, variances = self._pool(process.prior.noise)
            value = value + (data.noise.log().sum(-1) - variances.clamp_min(TINY).log().sum(-1)) / 2
        with torch.enable_grad():
            Y = runs.Y.detach().requires_grad_()
            slope = units.to_members(torch.autograd.grad(units.responses(runs.X, Y, None)[0].sum(), Y)[0])
        counted = slope if process.prior.noise is not None else slope[..., runs.sites.first]
        return (value + counted.abs().log().sum(-1)).detach()

    # ----- new models from this one

    def condition_on_observations(self, X: Array, Y: Array, noise: Array | None = None, **kwargs: Any) -> Self:
        """Return a model with further runs and the same parameters, in O(n^2) a run.

        Args:
            X: `batch x q x d` new inputs.
            Y: `batch x q x m` new outputs, with perhaps a leading dimension of fantasies.
            noise: Their variances in units of Y squared. The default is the noise predicted at X.
            **kwargs: Ignored, as by BoTorch's models.
        """
        process, units = self._process(), self._units
        new = as_runs(self._as_points(X), Y, noise, ("X", "Y", "noise"))
        if new.Y.shape[-1] != self._num_outputs:
            raise ValueError(f"Y has {new.Y.shape[-1]} column(s), but the model has {self._num_outputs} output(s).")
        runs = self._runs.extended(new)
        if fantasize.off():
            runs.check_size()
            if self._settings.noise == "none" and runs.Yvar is None:
                runs.check_deterministic("Y, counted after the training runs,")
        points = units.points(new.X, training=True)
        points = points if new.X.requires_grad else points.detach()
        y, variance = units.responses(new.X, new.Y, new.Yvar)

        model = deepcopy(self).eval()
        model._runs = runs
        model._set_dimensions(runs.Y, runs.Y)
        process = process.condition(points, y, process.noise(points) if variance is None else variance)
        if self._settings.noise == "known":
            process.prior = replace(process.prior, noise=model._known_noise())
        model._remember(process)
        return model

    def get_fantasy_model(self, inputs: Any, targets: Tensor, noise: Tensor | None = None, **kwargs: Any) -> Self:
        """Condition as `ModelListGP` asks: on inputs in the user's units, and targets in the model's."""
        X = inputs[0] if isinstance(inputs, list | tuple) else inputs
        if X.dim() == 2 and targets.shape == (1, len(X)):  # a dimension that Standardize has added
            targets = targets[0]
        return self.condition_on_observations(X, *self._units.restore(X, targets, noise))

    def subset_output(self, idcs: list[int]) -> Self:
        """Return a model of the given outputs."""
        model = deepcopy(self)
        runs, indices = self._runs, list(idcs)
        if not indices or not all(-self._num_outputs <= i < self._num_outputs for i in indices):
            raise ValueError(f"idcs={indices} is not allowed. The model has {self._num_outputs} output(s).")
        if self._num_outputs > 1:
            keep_outputs(model, indices)
            model._runs = Runs(runs.X, runs.Y[..., indices], None if runs.Yvar is None else runs.Yvar[..., indices])
            model._set_dimensions(model._runs.Y, model._runs.Y)
        return model

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data and the parameters to one file, atomically. `hrk_torch.load` reads it."""
        storage.save(self, path)

    def __repr__(self) -> str:
        return describe(self, self._fitted_facts())

    def _fitted_facts(self) -> dict[str, Any]:
        """Return what a subclass adds to the repr."""
        return {}
