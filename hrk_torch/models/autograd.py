"""Fitting users' kernels and learnable input transforms, whose derivatives come from autograd."""

import math
from dataclasses import replace

import torch
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from hrk_torch.core.estimation import TOLERANCE, Fit
from hrk_torch.core.likelihood import Likelihood, Problem
from hrk_torch.core.newton import Evaluation, minimize
from hrk_torch.core.search import nugget_cost, ratio_range
from hrk_torch.models.networks import train_features, trained_networks
from hrk_torch.models.state import ModelState
from hrk_torch.modules.kernels import FeatureKernel, dense
from hrk_torch.modules.state import assign

SCAN = (1.0, 1 / 3, 1 / 9, 1 / 27, 3.0, 9.0)  # multiples of the kernel's own lengthscales


class AutogradEstimator:
    """Fits a model's kernel in place, by quasi-Newton steps on the sum of its members' losses.

    A network has too many parameters for that, and would overfit: it is trained first, then held.
    """

    def __init__(self, model: ModelState) -> None:
        self.model, self.kernel = model, model.covar_module.base_kernel
        self.networks = [part for part in self.kernel.modules() if isinstance(part, FeatureKernel)]
        held = {id(p) for part in self.networks for p in part.feature_extractor.parameters()}
        parameters, bounds = get_parameters_and_bounds(
            model,
            requires_grad=True,
            name_filter=lambda name: name.startswith(("covar_module.base_kernel", "input_transform")),
        )
        names = [name for name, p in parameters.items() if id(p) not in held]
        self.parameters = [parameters[name] for name in names]
        self.bounds = [bounds.get(name, (-math.inf, math.inf)) for name in names]

    def _evaluate(self, problem: Problem, log_ratio: Tensor) -> tuple[Fit, Tensor]:
        sites = self.model._sites()
        X, R = (
            sites.reshape(problem.X.shape),
            dense(self.kernel, sites, sites).flatten(end_dim=-2).unflatten(0, problem.y.shape),
        )
        likelihood = Likelihood(replace(problem, X=X.detach(), basis=self.model.mean_module.basis(X)), R, log_ratio)
        loss = (likelihood.loss + nugget_cost(problem) * log_ratio).sum()
        for _, module, prior, closure, _ in self.model.named_priors():
            loss = loss - 2 * prior.log_prob(closure(module)).sum()
        return Fit(R, likelihood), loss

    def _scan(self, problem: Problem, log_ratio: Tensor) -> None:
        """Move all the free lengthscales by the common factor that fits best."""
        owners = [
            k
            for k in self.kernel.modules()
            if isinstance(k, Kernel) and k.has_lengthscale and k.raw_lengthscale.requires_grad
        ]
        starts = [owner.lengthscale.clone() for owner in owners]

        def loss_at(multiple: float) -> float:
            for owner, start in zip(owners, starts, strict=True):
                constraint = owner.raw_lengthscale_constraint
                value = (multiple * start).clamp(constraint.lower_bound * 1.01, constraint.upper_bound * 0.99)
                assign(owner.raw_lengthscale, constraint.inverse_transform(value))
            return float(self._evaluate(problem, log_ratio)[1].nan_to_num(math.inf))

        if owners:
            loss_at(min(SCAN, key=loss_at))

    def __call__(self, problem: Problem, earlier: Fit | None) -> Fit:
        least, log_ratio, most = (t[:, 0] for t in ratio_range(problem, self.model._settings.nugget))
        if earlier is not None:
            log_ratio = earlier.likelihood.ratio.log()
        else:
            if problem.noise is None:  # others' kernels round more than ours, and features are never exact
                log_ratio = torch.full_like(log_ratio, math.log(1e-3 if self.networks else 1e-7)).clamp(least, most)
            if trained_networks(self.kernel):
                train_features(self.kernel, self.model._sites(), problem)
            self._scan(problem, log_ratio)
        start, sizes = self._evaluate(problem, log_ratio)[0], [p.numel() for p in self.parameters] + [len(log_ratio)]
        if start.likelihood.is_explained.all():
            return start

        def write(x: Tensor) -> Tensor:
            *values, log_ratio = x[0].split(sizes)
            for parameter, value in zip(self.parameters, values, strict=True):
                assign(parameter, value.view_as(parameter))
            return log_ratio.clone()

        def objective(x: Tensor, members: Tensor) -> Evaluation:
            log_ratio = write(x).requires_grad_()
            with torch.enable_grad():
                loss = self._evaluate(problem, log_ratio)[1]

            def derivatives() -> tuple[Tensor, None]:
                gradients = torch.autograd.grad(loss, [*self.parameters, log_ratio], materialize_grads=True)
                return nn.utils.parameters_to_vector(g.contiguous() for g in gradients)[None], None

            return Evaluation(loss.detach()[None], derivatives)

        def vector(values: list[Tensor | float], last: Tensor) -> Tensor:
            filled = [(torch.zeros_like(p) + v).flatten() for p, v in zip(self.parameters, values, strict=True)]
            return torch.cat([*filled, last])[None]

        lower, upper = vector([b[0] for b in self.bounds], least), vector([b[1] for b in self.bounds], most)
        x = minimize(objective, vector(list(self.parameters), log_ratio), lower, upper, TOLERANCE / 30, iterations=200)
        return self._evaluate(problem, write(x))[0]
