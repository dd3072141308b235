"""Fitting users' kernels and learnable input transforms, whose derivatives come from autograd."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.regression import Regression, Roughness
from hrk_torch.core.fitting.search import Optimum, Start
from hrk_torch.core.numerics.newton import Evaluation, minimize
from hrk_torch.core.tuning import PRIORS
from hrk_torch.models.adapter.networks import feature_kernels
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.modules.kernels import KernelFunction, dense
from hrk_torch.modules.state import assign

SEARCHED = ("covar_module.base_kernel", "input_transform")  # the modules whose parameters and priors take part
TOLERANCE = 0.05 / 30  # quasi-Newton steps promise less than they go on to gain
EXACT_START = 1e-7  # of the ratio: others' kernels round more than ours
SCAN = (1.0, 1 / 3, 1 / 9, 1 / 27, 3.0, 9.0)  # multiples of the kernel's own lengthscales


class AutogradSearch:
    """Fits a model's kernel in place, by quasi-Newton steps on the sum of its members' losses.

    A network has too many parameters for that, and would overfit: it is trained first, then held.
    """

    def __init__(self, model: ModelState, sites: Callable[[], Tensor]) -> None:
        self.model = model
        self.sites = sites
        self.kernel = model.covar_module.base_kernel
        self.networks = feature_kernels(self.kernel)
        held = {id(p) for part in self.networks for p in part.feature_extractor.parameters()}
        parameters, bounds = get_parameters_and_bounds(
            model,
            requires_grad=True,
            name_filter=lambda name: name.startswith(SEARCHED),
        )
        names = [name for name, p in parameters.items() if id(p) not in held]
        self.parameters = [parameters[name] for name in names]
        self.bounds = [bounds.get(name, (-math.inf, math.inf)) for name in names]

    def _evaluate(self, regression: Regression, log_ratio: Tensor) -> tuple[Optimum, Tensor]:
        sites = self.sites()
        members, n = regression.y.shape
        X = sites.reshape(regression.X.shape)
        R = dense(self.kernel, sites, sites).reshape(members, n, n)
        deviance = Deviance(replace(regression, X=X.detach(), basis=self.model.mean_module.basis(X)), R, log_ratio)
        loss = (deviance.loss + regression.diagonal.penalty(log_ratio).value).sum()
        for _, module, prior, closure, _ in self.model.named_priors():
            loss = loss - 2 * prior.log_prob(closure(module)).sum()
        loss = loss + sum(_anisotropy(part.base_kernel) for part in self.networks)
        count = sum(p.numel() for p in self.parameters) / members  # with no Hessian at hand, every parameter counts
        return Optimum(KernelFunction(self.kernel), deviance, torch.full_like(log_ratio, count)), loss

    def _scan(self, regression: Regression, log_ratio: Tensor) -> None:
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
            return float(self._evaluate(regression, log_ratio)[1].nan_to_num(math.inf))

        if owners:
            loss_at(min(SCAN, key=loss_at))

    def __call__(self, regression: Regression, start: Start | None) -> Optimum:
        found = self._search(regression, start)
        evidence = regression.diagonal.evidence
        if evidence is None:
            return found
        # The members may share parameters, so they are found exact or not together.
        values = [p.detach().clone() for p in self.parameters]
        smooth = Roughness(held=regression.diagonal.held)
        exact = self._search(
            replace(regression, diagonal=smooth), Start(found.kernel, found.deviance.ratio.clamp_max(EXACT_START))
        )
        if (exact.deviance.loss - found.deviance.loss).mean() < evidence and _interpolates(exact):
            return exact
        for parameter, value in zip(self.parameters, values, strict=True):
            assign(parameter, value)
        return found

    def _search(self, regression: Regression, start: Start | None) -> Optimum:
        least, log_ratio, most = (t[:, 0] for t in regression.diagonal.log_range(regression.y))
        if start is not None:  # the kernel is where the last search left it
            log_ratio = start.ratio.log()
        else:
            if type(regression.diagonal) is Roughness:  # features are never exact
                log_ratio = torch.full_like(log_ratio, math.log(1e-3 if self.networks else EXACT_START)).clamp(
                    least, most
                )
            self._scan(regression, log_ratio)
        first = self._evaluate(regression, log_ratio)[0]
        sizes = [p.numel() for p in self.parameters] + [len(log_ratio)]
        if first.deviance.is_explained.all():
            return first

        def write(x: Tensor) -> Tensor:
            *values, log_ratio = x[0].split(sizes)
            for parameter, value in zip(self.parameters, values, strict=True):
                assign(parameter, value.view_as(parameter))
            return log_ratio.clone()

        def objective(x: Tensor, members: Tensor) -> Evaluation:
            log_ratio = write(x).requires_grad_()
            with torch.enable_grad():
                loss = self._evaluate(regression, log_ratio)[1]

            def derivatives() -> tuple[Tensor, None]:
                gradients = torch.autograd.grad(loss, [*self.parameters, log_ratio], materialize_grads=True)
                return nn.utils.parameters_to_vector(g.contiguous() for g in gradients)[None], None

            return Evaluation(loss.detach()[None], derivatives)

        def vector(values: list[Tensor | float], last: Tensor) -> Tensor:
            filled = [(torch.zeros_like(p) + v).flatten() for p, v in zip(self.parameters, values, strict=True)]
            return torch.cat([*filled, last])[None]

        lower = vector([b[0] for b in self.bounds], least)
        upper = vector([b[1] for b in self.bounds], most)
        x = minimize(objective, vector(list(self.parameters), log_ratio), lower, upper, TOLERANCE, iterations=200)
        return self._evaluate(regression, write(x))[0]


def _anisotropy(kernel: Kernel) -> Tensor | float:
    """Return the penalty of a normal prior on log lengthscales about their mean, unless they have a prior.

    A network's features are many, and on comparable scales, so free lengthscales overfit them.
    """
    if not kernel.has_lengthscale or any(kernel.named_priors()):
        return 0.0
    logs: Tensor = kernel.lengthscale.log()
    return (logs - logs.mean(-1, keepdim=True)).square().sum() / PRIORS.feature_lengthscales**2


def _interpolates(optimum: Optimum) -> Tensor:
    """With no prior, lengthscales can grow until the least jitter acts as noise. Say whether they have not."""
    kriging = optimum.deviance.kriging
    return (optimum.deviance.added * kriging.precision_diagonal()).mean() < 0.5
