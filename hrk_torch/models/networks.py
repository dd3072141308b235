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

from hrk_torch.core.kriging import Kriging
from hrk_torch.core.likelihood import Likelihood, Problem
from hrk_torch.core.linalg import whiten_rows
from hrk_torch.modules.kernels import FeatureKernel, dense

STEPS, PATIENCE, LEARNING_RATE = 600, 200, 0.01
INPUT_COST, WEIGHT_COST = 2.0, 0.1  # in units of minus twice the log-likelihood
FIRST_NUGGET, LEAST_NUGGET = 0.1, 1e-4
HOLD_EVERY = 5


def trained_networks(kernel: Kernel) -> list[nn.Module]:
    """Return the kernel's feature extractors that are not frozen."""
    networks = (part.feature_extractor for part in kernel.modules() if isinstance(part, FeatureKernel))
    return [network for network in networks if any(p.requires_grad for p in network.parameters())]


def _held_out(y: Tensor) -> Tensor:
    """Mark every fifth site, or the last of fewer."""
    n = y.shape[-1]
    return torch.arange(n, device=y.device) % HOLD_EVERY == min(HOLD_EVERY, n) - 1


def held_out_variance(kriging: Kriging, nugget: Tensor) -> Tensor:
    """Return the `nu^2` that fits the errors at the sites that the network did not see. The others flatter it."""
    mean, variance = kriging.leave_one_out(nugget[:, None])
    return ((kriging.y - mean).square() / variance)[:, _held_out(mean)].mean(-1)


def train_features(kernel: Kernel, sites: Tensor, problem: Problem) -> None:
    """Train a kernel and its networks by Adam, on the likelihood of a stationary model with a nugget."""
    held = _held_out(problem.y)
    if held.all():
        return
    X, X_held = sites[..., ~held, :], sites[..., held, :]
    training = Problem(problem.X[:, ~held], problem.y[:, ~held], problem.basis[:, ~held])
    matrices = [[p for p in net.parameters() if p.requires_grad and p.dim() > 1] for net in trained_networks(kernel)]
    excess = nn.Parameter(torch.full_like(problem.y[:, 0], math.log(FIRST_NUGGET)))
    optimizer = torch.optim.Adam([excess, *(p for p in kernel.parameters() if p.requires_grad)], lr=LEARNING_RATE)

    def correlations(first: Tensor) -> Tensor:
        return dense(kernel, first, X).reshape(len(problem.y), first.shape[-2], -1)

    def held_out_error(kriging: Kriging) -> float:
        explained = whiten_rows(kriging.factor, correlations(X_held))
        parts = kriging.predict(explained, torch.ones_like(explained[..., 0]), problem.basis[:, held])
        return float((parts.trend + parts.signal - problem.y[:, held]).square().mean(-1).log().sum())

    best, best_step, best_state = math.inf, 0, deepcopy(kernel.state_dict())
    for step in range(STEPS):
        with torch.enable_grad():
            likelihood = Likelihood(training, correlations(X), (excess.exp() + LEAST_NUGGET).log())
            loss = likelihood.loss.sum() + sum(_penalty(weights) for weights in matrices if weights)
        if not loss.isfinite():
            break
        if step % 10 == 0 and (error := held_out_error(likelihood.kriging)) < best:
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
