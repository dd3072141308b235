"""What every model does with its posterior process: predict, and condition on further runs."""

import math
import os
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import BotorchWarning, ModelFittingError, UnsupportedError
from botorch.models.model import FantasizeMixin
from botorch.models.utils import fantasize
from botorch.posteriors import Posterior
from botorch.sampling import MCSampler
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.utils.datasets import SupervisedDataset
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from hrk_torch.core.fitting.specification import Solver
from hrk_torch.core.fitting.suspects import Suspect, find_suspects
from hrk_torch.core.numerics.geometry import input_range
from hrk_torch.core.numerics.linalg import MOST_EXACT
from hrk_torch.core.posterior.process import Process
from hrk_torch.inputs.arrays.checks import Array, as_tensor, listing
from hrk_torch.inputs.arrays.frames import check_same_rows, row_labels
from hrk_torch.inputs.runs.dataset import Dataset, as_dataset
from hrk_torch.inputs.runs.gradients import GRADIENTS_NEED, with_gradients
from hrk_torch.inputs.runs.outputs import output_positions
from hrk_torch.models.adapter.gaussian_criteria import ENTROPY, asking_criterion, check_under_warp
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.models.files import storage
from hrk_torch.models.frozen.exporting import export
from hrk_torch.models.frozen.freezing import frozen_predictor
from hrk_torch.models.frozen.module import FrozenModel
from hrk_torch.models.paths import BotorchPaths, SamplePaths
from hrk_torch.models.posterior import ProcessPosterior, WarpedPosterior, as_gaussian, transformed
from hrk_torch.models.prediction import Prediction, combined, make_prediction, patched
from hrk_torch.models.validation import Fold, by_site

LENGTHSCALE_SITES = 100
LENGTHSCALE_STEP = 1e-6  # as a share of the range
FAR = 0.25  # a share of the runs' range
FAR_GAPS = 3  # or so many mean gaps between them, if that is more


def check_fitted(values: Tensor) -> None:
    """Name the members of a batch whose values are not finite."""
    failed = ~values.detach().isfinite()
    if failed.any():
        where = f" for batch member(s) {listing(map(tuple, failed.nonzero().tolist()))}" if values.dim() else ""
        raise ModelFittingError(
            f"The correlation matrix could not be factored{where}. Pass a larger nugget or leave it out, and "
            "check that the kernel, the trend and the transforms give finite values."
        )


class Surrogate(ModelState, FantasizeMixin):
    """A BoTorch model over a posterior process of the core."""

    @abstractmethod
    def fit(self, warm_start: Any = None) -> Self:
        """Estimate the parameters, and return the model in eval mode."""

    @property
    @abstractmethod
    def is_fitted(self) -> bool:
        """Whether the parameters are other than the first guesses."""

    @property
    @abstractmethod
    def has_known_noise(self) -> bool:
        """Whether it was built with `train_Yvar`."""

    @property
    @abstractmethod
    def solver(self) -> Solver:
        """What gives the posterior."""

    @property
    def is_solved_exactly(self) -> bool:
        """Whether every prediction uses all the sites."""
        return self.solver.is_exact(len(self.dataset.groups.first))

    def _check_size(self, dataset: Dataset) -> None:
        dataset.check_size()
        if (n := len(dataset.groups.first)) > MOST_EXACT and self.solver.is_exact(MOST_EXACT):
            raise ValueError(
                f"There are {n:,} distinct rows, and the limit of an exact model is {MOST_EXACT:,}: memory grows with "
                "their square. Build a model of all the runs with the default neighbors. SHP is always exact."
            )

    @abstractmethod
    def can_start_from(self, other: object) -> bool:
        """Say whether a model can be this one's `warm_start`."""

    @abstractmethod
    def constructor_options(self) -> dict[str, Any]:
        """Return what a file must hold of the constructor's keyword arguments, apart from the input transform."""

    @abstractmethod
    def _check_not_fantasy(self, verb: str) -> None: ...

    def _refuse_fantasies(self, parameters_shape: torch.Size, verb: str) -> None:
        if self.member_shape != parameters_shape:
            raise ValueError(
                f"A batch of fantasies shares one set of parameters and cannot be {verb}. "
                "Use the model that it came from, or build a model of the runs."
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data and the parameters to one file, atomically. `hrk_torch.load` reads it."""
        self._check_not_fantasy("saved")
        storage.save(self, self.constructor_options(), self.has_known_noise, self.stored_needs(), path)

    def freeze(self) -> FrozenModel:
        """Return the prediction as a plain `torch.nn.Module`, in the user's units.

        `frozen(X)` is the `n x m` median and `frozen.interval` is as `Prediction.interval`.
        It works under `torch.export`, `torch.func.vmap` and `grad`, and needs neither GPyTorch nor the model.

        Raises:
            UnsupportedError: If the model has neighbours, a batch, or parts of your own.
        """
        return FrozenModel(frozen_predictor(self))

    def export(self, path: str | os.PathLike[str], *, observation_noise: bool = False) -> None:
        """Write the prediction as a page with sliders (`.html`), one C99 file (`.c`), or an FMI 2.0 unit (`.fmu`).

        The file's stem is the page's title, or names the function. It serves the models that `freeze` does. Each file
        carries the units and the verdicts, and there is a warning if a verdict is "Do not rely".

        Args:
            path: The file.
            observation_noise: Whether its intervals are for a new run, as in `Prediction.interval`.
        """
        export(self, Path(path), observation_noise)

    def keep_outputs(self, indices: list[int]) -> None:
        """Drop the runs and the parameters of all other outputs, in place."""
        if (transform := self.units.outcome_transform) is not None:
            self.outcome_transform = transform.subset_output(indices)
        self.hold(self.dataset.outputs(indices))

    def custom_fit(self, mll: MarginalLogLikelihood, **kwargs: Any) -> MarginalLogLikelihood:
        """Fit when `fit_gpytorch_mll` asks. The search is our own, so settings for BoTorch's have no effect."""
        name = type(self).__name__
        for given in (option for option in ("closure", "optimizer") if kwargs.get(option) is not None):
            raise UnsupportedError(f"{name} has its own fit and cannot use a {given}. Leave it out.")
        if type(mll) is not ExactMarginalLogLikelihood:
            raise UnsupportedError(
                f"{name} maximises its own likelihood and cannot use a {type(mll).__name__}. "
                "Pass an ExactMarginalLogLikelihood, or call model.fit()."
            )
        self.fit()
        return mll.eval()

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """Return the constructor's arguments, for Ax. `options` are its `model_options`."""
        return {**super().construct_inputs(training_data), **options}

    # ----- predicting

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
        process = self.process()
        units = self.units
        X = self.query_reader(X, "X", strict=False)
        noise = None
        if isinstance(observation_noise, Tensor):
            if not units.is_linear:
                raise UnsupportedError(
                    "A tensor of observation_noise needs a linear outcome_transform. Pass True instead."
                )
            variances = as_tensor(observation_noise, "observation_noise").expand(
                *observation_noise.shape[:-2], units.points(X).shape[-2], self._num_outputs
            )
            noise = units.to_members(variances) / units.affine(X)[1].square()
        elif observation_noise:
            noise = process.run_variance(units.points(X))
        every = list(range(self._num_outputs))
        outputs = list(output_indices or every)
        posterior: Posterior = ProcessPosterior(process, X, noise, units, outputs if units.is_linear else every)
        if not units.is_linear:
            check_under_warp(asking_criterion())
            posterior = WarpedPosterior(posterior, X, units, outputs)
        elif not process.is_gaussian and isinstance(asking_criterion(), ENTROPY):
            posterior = as_gaussian(posterior)  # they weigh its samples by the Gaussian's density
        return posterior if posterior_transform is None else transformed(posterior, posterior_transform, X)

    def __call__(self, X: Tensor) -> MultivariateNormal:
        return self.forward(X) if self.training else self._posterior_moments(X)

    def forward(self, X: Tensor) -> MultivariateNormal:
        """Refuse. Only a model whose posterior follows from a prior's mean and covariance has such a prior."""
        raise UnsupportedError(
            f"{type(self).__name__} does not predict from its prior's mean and covariance alone, as loo_cv and other "
            "callers of forward assume. Use model.leave_one_out(), model.posterior(X) or batch_cross_validation."
        )

    def _posterior_moments(self, X: Tensor) -> MultivariateNormal:
        """Return the posterior's mean and covariance, in GPyTorch's units."""
        process = self.process()
        projection = process.project(self.units.rescale(X[:, None] if X.dim() == 1 else X))
        return MultivariateNormal(projection.mean, DenseLinearOperator(process.joint_covariance(projection)))

    def predict(self, X: Array) -> Prediction:
        """Return the marginal predictions at the `batch x n x d` points X, in bounded memory.

        The columns of a frame are matched by name. An `Emulator` warns of points that are far from the runs.
        """
        points = self.query_reader(X, "X")
        self._warn_unless_fitted()
        process = self.process()
        units = self.units
        with torch.set_grad_enabled(torch.is_grad_enabled() and points.requires_grad):
            encoded = units.points(points)
            is_one_to_one = encoded.shape[-2] == points.shape[-2] and points.shape[-1] == self.dataset.X.shape[-1]
            if is_one_to_one:
                self._check_points(points.detach())
            prediction = make_prediction(units.distribution(process.marginals(encoded), points))
        rows = row_labels(X)  # of a series that is one point, they label the inputs instead
        has_labels = rows is not None and len(rows) == len(points) and is_one_to_one
        return prediction.labelled(self.dataset.output_names, rows if has_labels else None)

    def _check_points(self, X: Tensor) -> None:
        """Warn of points at which a prediction is a guess."""

    @property
    def reach(self) -> float:
        """How far beyond the runs a point is well outside them, as a share of their range."""
        return max(FAR, FAR_GAPS / len(self.dataset.groups.first))

    def sample_paths(self, count: int, seed: int | None = None) -> SamplePaths:
        """Draw functions from the posterior: `paths(X)` is `count x n x m`. With no seed, torch's generator is used."""
        self._warn_unless_fitted()
        return SamplePaths(self, count, seed)

    def _warn_unless_fitted(self) -> None:
        if not self.is_fitted:
            message = "The model has not been fitted, so its parameters are guesses. Call model.fit() first."
            warnings.warn(message, BotorchWarning, stacklevel=3)

    @torch.no_grad()
    def leave_one_out(self) -> Prediction:
        """Predict each distinct site from the others, in order of first appearance.

        All runs at the site are left out and the trend is estimated again. Other parameters stay as fitted, but for
        an `Emulator`, which makes its choices and fits again without each fifth of the sites.
        """
        self._warn_unless_fitted()
        folds = self.left_out_folds()
        parts = [make_prediction(fold.units.distribution(fold.marginals, self.dataset.sites)) for fold in folds]
        return combined(parts, partial(patched, [fold.mask for fold in folds])).labelled(
            self.dataset.output_names, None
        )

    def left_out_sites(self, among: Tensor | None = None) -> tuple[Tensor, Prediction, Tensor]:
        """Return each site's mean response, its left-out prediction, and their standardised difference.

        The prediction's noise is that of the mean. The mean and the difference are taken in the model's units.
        """
        found = by_site(self, among)
        return found.observed, found.prediction, found.standardized

    def left_out_folds(self, among: Tensor | None = None) -> list[Fold]:
        """Return what `leave_one_out` is put together from, at all sites or at those that the solver checks."""
        marginals = self.process(merged=True).left_out(among)
        return [Fold(marginals, self.units, self.dataset.Y.new_ones(marginals.mean.shape[-1], dtype=torch.bool))]

    def with_runs(self, is_kept: Tensor) -> Self:
        """Return a model of the runs in a mask, at the same parameters."""
        model = deepcopy(self)
        model.hold(self.dataset.keeping(is_kept))
        return model

    def suspects(self) -> list[Suspect]:
        """Return the sites that contradict all the others. That takes the exact posterior of values alone."""
        if not self.is_solved_exactly or self.dataset.gradients is not None:
            return []
        process = self.process(merged=True)
        units = self.units
        sites = self.dataset.sites
        suspects = find_suspects(process.prior, process.sites)
        if not suspects:
            return []
        members, places, values = map(list, zip(*suspects, strict=True))
        y = process.sites.y.reshape(-1, sites.shape[-2]).clone()
        y[members, places] = y.new_tensor(values)
        expected = units.to_members(units.values(sites, y.view_as(process.sites.y))).reshape(y.shape)
        return list(map(Suspect, members, places, expected[members, places].tolist()))

    def stored_needs(self) -> list[str]:
        """Return the names of the parts that a reader of its file must know."""
        return [] if self.dataset.gradients is None else [GRADIENTS_NEED]

    def scale(self, X: Array) -> Tensor:
        """Return the `batch x n x m` prior standard deviations of the signal, in the units of Y.

        Under a nonlinear outcome transform they are in the units of the transformed Y.
        """
        process = self.process()
        units = self.units
        X = self.query_reader(X, "X")
        with torch.set_grad_enabled(torch.is_grad_enabled() and X.requires_grad):
            scale = process.in_chunks(lambda part: process.scale(part)[..., None], units.points(X))[..., 0]
            return units.to_outputs(units.affine(X)[1] * scale)

    @property
    @torch.no_grad()
    def input_lengthscale(self) -> Tensor:
        """The `batch x m x d` lengthscales in the units of X, as a trust region needs them.

        Each is the distance along one input over which the kernel's scaled points move by 1. Where that differs between
        sites or an `Emulator`'s candidates, it is their geometric mean. It is infinite for a category.
        """
        process = self.process()
        units = self.units
        sites = self.dataset.sites
        sites = sites[..., :: math.ceil(sites.shape[-2] / LENGTHSCALE_SITES), :]
        steps = LENGTHSCALE_STEP * input_range(self.dataset.sites)[1]
        points = units.points(sites, training=True)
        columns = []
        for i in range(sites.shape[-1]):
            moved = sites.clone()
            moved[..., i] += steps[..., i, None]
            distance = process.log_distance(points, units.points(moved, training=True)).mean(-1, keepdim=True)
            columns.append(steps[..., i, None] / units.to_outputs(distance)[..., 0, :].exp())
        return torch.stack(columns, -1)

    def log_likelihood(self) -> Tensor:
        """Return the log density of all the runs in the units of Y, for each member of the batch and each output.

        It is the density of the values, given any gradients.
        """
        process = self.process(merged=True)
        data = self.dataset
        units = self.units
        slope = units.slopes(data)
        counted = slope[..., data.groups.first] if process.prior.noise is None else slope
        return (process.log_likelihood(units.runs(data)) + counted.abs().log().sum(-1)).detach()

    # ----- new models from this one

    def fantasize(self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any) -> Self:
        """Return a batch of models, each conditioned on a sample at X. Noise is in units of Y squared."""
        return super().fantasize(X, sampler, observation_noise, standardized_noise=False, **kwargs)

    def condition_on_observations(
        self, X: Array, Y: Array, noise: Array | None = None, *, gradients: Array | None = None, **kwargs: Any
    ) -> Self:
        """Return a model with further runs and the same parameters, in O(n^2) a run.

        Args:
            X: `batch x q x d` new inputs.
            Y: `batch x q x m` new outputs, with perhaps a leading dimension of fantasies.
            noise: Their variances in units of Y squared. The default is the noise predicted at X.
            gradients: Their gradients, for a model that was built with some. The posterior is then found anew.
            **kwargs: Ignored, as by BoTorch's models.
        """
        process = self.process()
        units = self.units
        check_same_rows({"X": X, "Y": Y})
        X = self.reader.runs(X, "X") if fantasize.off() else self.reader(X, "X", strict=False)
        new = as_dataset(X, Y, noise, ("X", "Y", "noise"), self.dataset.output_names)
        if new.Y.shape[-1] != self._num_outputs:
            raise ValueError(f"Y has {new.Y.shape[-1]} column(s), but the model has {self._num_outputs} output(s).")
        # BoTorch's entropy criteria condition under its fantasize flag, with a noise in the model's own units.
        if new.Yvar is not None and kwargs.get("standardized_noise", fantasize.on()):
            y = units.responses(new.X, new.Y, None)[0]
            new = Dataset(new.X, new.Y, units.restore(new.X, y, units.to_members(new.Yvar))[1])
        if gradients is not None:
            if self.dataset.gradients is None:
                raise ValueError("The model was built without gradients. Fit a new one to all the runs, with them.")
            new = with_gradients(replace(new, input_names=self.dataset.input_names), gradients)
        self._check_further_runs(new)
        dataset = self.dataset.extended(new)
        if fantasize.off():
            self._check_size(dataset)
            if self.assumes_exact_runs and dataset.Yvar is None:
                dataset.check_deterministic("Y, counted after the training runs,")
        points = units.points(new.X, training=True)
        points = points if new.X.requires_grad else points.detach()
        y, variance = units.responses(new.X, new.Y, new.Yvar)
        model = deepcopy(self).eval()
        is_fantasy = fantasize.on() or new.X.requires_grad or new.Y.requires_grad
        must_update = is_fantasy or dataset.Y.shape[:-2] != self.batch_shape
        if new.gradients is None and (must_update or self._is_updatable(dataset)):
            model.hold(dataset, self._follow(process.condition(points, y, variance), dataset))
        else:
            model.hold(dataset)
        return model

    def _is_updatable(self, dataset: Dataset) -> bool:
        """Say whether an update predicts as the model will once it is saved. With neighbours it holds the trend."""
        return self.solver.is_exact(len(dataset.groups.first))

    def _follow(self, process: Process, dataset: Dataset) -> Process:
        """Bring a posterior that has been conditioned up to date with the whole data set."""
        return process

    def get_fantasy_model(self, inputs: Any, targets: Tensor, noise: Tensor | None = None, **kwargs: Any) -> Self:
        """Condition as `ModelListGP` asks: on inputs in the user's units, and targets in the model's."""
        X = inputs[0] if isinstance(inputs, list | tuple) else inputs
        if X.dim() == 2 and targets.shape == (1, len(X)):  # a dimension that Standardize has added
            targets = targets[0]
        return self.condition_on_observations(X, *self.units.restore(X, targets, noise), standardized_noise=False)

    def subset_output(self, idcs: Sequence[int | str]) -> Self:
        """Return a model of some outputs or curves, given by position or by name."""
        indices = output_positions(idcs, self.dataset.output_names, self._num_outputs)
        model = deepcopy(self)
        if self._num_outputs > 1:
            model.keep_outputs(indices)
        return model


DrawMatheronPaths.register(Surrogate)(BotorchPaths)
