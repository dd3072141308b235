"""Training the network of a deep kernel without letting it overfit.

The marginal likelihood does not protect a network: it can always move the features until the runs lie on a
smooth curve (Ober, Rasmussen and van der Wilk 2021). Three guards do: a penalty that switches off idle inputs and
weights, a floor on the nugget, and keeping the step at which held-out runs were predicted best.
"""

import math
from copy import deepcopy

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.regression import Regression, Roughness
from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.numerics.linalg import whiten_rows
from hrk_torch.core.posterior.process import Process
from hrk_torch.modules.kernels import FeatureKernel, dense

STEPS, PATIENCE, LEARNING_RATE = 600, 200, 0.01
INPUT_COST, WEIGHT_COST = 2.0, 0.1  # in units of minus twice the log-likelihood
FIRST_RATIO, LEAST_RATIO = 0.1, 1e-4
HOLD_EVERY = 5


def trained_networks(kernel: Kernel) -> list[nn.Module]:
    """Return the kernel's feature extractors that are not frozen."""
    networks = (part.feature_extractor for part in kernel.modules() if isinstance(part, FeatureKernel))
    return [network for network in networks if any(p.requires_grad for p in network.parameters())]


def _held_out(y: Tensor) -> Tensor:
    """Mark every fifth site, or the last of fewer."""
    n = y.shape[-1]
    return torch.arange(n, device=y.device) % HOLD_EVERY == min(HOLD_EVERY, n) - 1


def held_out_excess(process: Process) -> Tensor:
    """Return how far the variance falls short at the sites that the network did not see. The others flatter it."""
    mean, variance = process.leave_one_out()
    return ((process.sites.y - mean).square() / variance)[..., _held_out(mean)].mean(-1).clamp_min(1)


def train_features(kernel: Kernel, sites: Tensor, regression: Regression) -> None:
    """Train a kernel and its networks by Adam, on the likelihood of a stationary model with a nugget."""
    held = _held_out(regression.y)
    if held.all():
        return
    X, X_held = sites[..., ~held, :], sites[..., held, :]
    training = Regression(regression.X[:, ~held], regression.y[:, ~held], regression.basis[:, ~held], Roughness())
    matrices = [[p for p in net.parameters() if p.requires_grad and p.dim() > 1] for net in trained_networks(kernel)]
    excess = nn.Parameter(torch.full_like(regression.y[:, 0], math.log(FIRST_RATIO)))
    optimizer = torch.optim.Adam([excess, *(p for p in kernel.parameters() if p.requires_grad)], lr=LEARNING_RATE)

    def correlations(first: Tensor) -> Tensor:
        return dense(kernel, first, X).reshape(len(regression.y), first.shape[-2], -1)

    def held_out_error(kriging: Kriging) -> float:
        explained = whiten_rows(kriging.factor, correlations(X_held))
        parts = kriging.predict(explained, torch.ones_like(explained[..., 0]), regression.basis[:, held])
        return float((parts.trend + parts.signal - regression.y[:, held]).square().mean(-1).log().sum())

    best, best_step, best_state = math.inf, 0, deepcopy(kernel.state_dict())
    for step in range(STEPS):
        with torch.enable_grad():
            deviance = Deviance(training, correlations(X), (excess.exp() + LEAST_RATIO).log())
            loss = deviance.loss.sum() + sum(_penalty(weights) for weights in matrices if weights)
        if not loss.isfinite():
            break
        if step % 10 == 0 and (error := held_out_error(deviance.kriging)) < best:
            best, best_step, best_state = error, step, deepcopy(kernel.state_dict())
        if step - best_step > PATIENCE:
            break
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    optimizer.zero_grad()
    kernel.load_state_dict(best_state)


def _penalty(matrices: list[nn.Parameter]) -> Tensor:
    """Return a group lasso on the first layer's inputs, plus a ridge on every layer."""
    inputs = torch.linalg.vector_norm(matrices[0].transpose(0, 1).flatten(1), dim=1).sum()
    return INPUT_COST * inputs + WEIGHT_COST * sum(matrix.square().sum() for matrix in matrices)
