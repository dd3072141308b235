"""A damped Newton method for a batch of small box-constrained problems."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.numerics.batches import choose
from hrk_torch.core.numerics.linalg import diagonal, matvec


class Evaluation(NamedTuple):
    """A batch of losses, and a function that gives their gradients and approximate Hessians.

    Where it gives no Hessians, BFGS updates build them.
    """

    loss: Tensor
    derivatives: Callable[[], tuple[Tensor, Tensor | None]]


Objective = Callable[[Tensor, Tensor], Evaluation]  # takes parameters, and the members they belong to

FIRST_DAMPING = 0.3


def minimize(
    objective: Objective,
    start: Tensor,
    lower: Tensor,
    upper: Tensor,
    tolerance: float,
    iterations: int = 60,
    reach: Tensor | float = 1.5,
) -> Tensor:
    """Minimise each member from its `batch x k` start, dropping it from the work once it has converged.

    A member has converged when its next step promises to gain less than `tolerance`. `reach` is about
    how far each parameter may move in one step.
    """
    result = start.clone()
    members = torch.arange(len(start), device=start.device)
    x = start
    loss, derivatives = objective(start, members)
    gradient, hessian = derivatives()
    if hessian is None:
        hessian = torch.diag_embed(torch.ones_like(x))
    damping = torch.full_like(loss, FIRST_DAMPING)

    for iteration in range(iterations):
        del derivatives  # it holds several n x n matrices
        free = torch.where(gradient > 0, x - lower, upper - x) > 1e-9
        step, promise = _damped_step(gradient, hessian, damping, free, reach)
        going = (promise > tolerance).nonzero()[:, 0]
        if len(going) < len(members):
            result[members] = x
            if not len(going):
                return result
            state = members, x, loss, gradient, hessian, damping, lower, upper, step, promise
            members, x, loss, gradient, hessian, damping, lower, upper, step, promise = (t[going] for t in state)

        trial = (x + step).clamp(lower, upper)
        trial_loss, derivatives = objective(trial, members)
        achieved = (loss - trial_loss) / promise
        better = achieved > 0
        improved = int(better.sum())
        damping = torch.where(achieved > 0.25, damping / 3, damping + damping)
        if improved and iteration + 1 < iterations:
            new_gradient, new_hessian = derivatives()
            base = hessian if new_hessian is None else new_hessian
            new_hessian = _secant_update(base, trial - x, new_gradient - gradient)
        else:
            new_gradient = gradient
            new_hessian = hessian

        if improved == len(members):
            x = trial
            loss = trial_loss
            gradient = new_gradient
            hessian = new_hessian
        else:
            damping = torch.where(better, damping, 2 * damping + promise / step.square().sum(-1))
            x = choose(better, trial, x)
            loss = choose(better, trial_loss, loss)
            gradient = choose(better, new_gradient, gradient)
            hessian = choose(better, new_hessian, hessian)
    result[members] = x
    return result


def by_autograd(loss: Callable[[Tensor, Tensor], Tensor]) -> Objective:
    """Make an objective of a differentiable function from parameters and members to losses."""

    def objective(x: Tensor, members: Tensor) -> Evaluation:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = loss(x, members)
        return Evaluation(value.detach(), lambda: (torch.autograd.grad(value, x, torch.ones_like(value))[0], None))

    return objective


def _damped_step(
    gradient: Tensor, hessian: Tensor, damping: Tensor, free: Tensor, reach: Tensor | float
) -> tuple[Tensor, Tensor]:
    """Return a step in the free parameters, and the gain that it promises."""
    gradient = gradient * free
    system = hessian * (free[:, :, None] & free[:, None, :])
    # Damping each parameter by its own slope holds it within reach without slowing the others,
    # and vanishes at the optimum.
    diagonal(system).add_(gradient.abs() / reach + damping.clamp_min(1e-8)[:, None])
    step = torch.linalg.solve_ex(system, -gradient).result
    stride = torch.linalg.vector_norm(step / reach, math.inf, -1, keepdim=True)
    step = step / (stride / 2).clamp_min(1.0)
    return step, -torch.linalg.vecdot(torch.add(gradient, matvec(hessian, step), alpha=0.5), step)


def _secant_update(hessian: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """Correct the approximate Hessian along the last step by one BFGS update, with Powell's damping."""
    step = step[..., None]
    change = change[..., None]
    predicted = hessian @ step
    curvature = step.mT @ predicted + 1e-12
    observed = step.mT @ change
    share = (0.8 * curvature / (curvature - observed).clamp_min(1e-300)).clamp_max(1.0)
    change = torch.lerp(predicted, change, share)
    raised = hessian.baddbmm(change / (step.mT @ change + 1e-12), change.mT)
    return raised.baddbmm(predicted / curvature, predicted.mT, alpha=-1)
