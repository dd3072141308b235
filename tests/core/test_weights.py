import nlopt
import numpy as np
import pytest
import torch

from hrk_torch.core.scales import optimal_weights as solver
from hrk_torch.core.scales.optimal_weights import optimal_weights
from hrk_torch.core.scales.rules import perron_weights
from hrk_torch.problems import GramacyLee
from tests.helpers import close, close_to_largest, design


def setting(seed, n=30):
    X = design(n, seed=seed)
    R = torch.exp(-torch.cdist(X, X).square() / 0.03)
    factor = torch.linalg.cholesky(R + 1e-8 * torch.eye(n))
    y = GramacyLee()(6 * X - 2)
    return R, factor, y - y.mean()


def test_the_perron_vector_is_the_top_eigenvector():
    R, factor, _ = setting(0)
    extended = torch.cat([torch.ones(len(R), 1), R], 1)
    expected = torch.linalg.eigh(extended.T @ torch.cholesky_solve(extended, factor)).eigenvectors[:, -1].abs()
    close(perron_weights(R[None], factor[None]).weights, expected, 1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_weights_are_optimal_and_no_worse_than_those_of_mma(seed):
    R, factor, departure = setting(seed)
    n, Q = len(R), departure[:, None] * torch.cholesky_inverse(factor) * departure

    def equation_16(weights):
        d = weights[0] + R @ weights[1:]
        return (d @ Q @ d / n).log() - 2 * d.log().mean()

    weights = optimal_weights(R[None], factor[None], departure[None], shrinkage=0)[0]
    weights = (weights / weights.norm()).requires_grad_()
    (gradient,) = torch.autograd.grad(equation_16(weights), weights)
    assert weights.min() >= 0
    assert gradient.min() > -1e-4
    assert (gradient * weights).abs().max() < 1e-5

    def objective(c, slope):
        c = torch.tensor(c, requires_grad=True)
        value = equation_16(torch.cat([(1 - c @ c).clamp_min(1e-12).sqrt()[None], c]))
        slope[:] = torch.autograd.grad(value, c)[0].numpy()
        return value.item()

    def in_ball(c, slope):
        slope[:] = 2 * c
        return c @ c - 1

    mma = nlopt.opt(nlopt.LD_MMA, n)
    mma.set_min_objective(objective)
    mma.add_inequality_constraint(in_ball, 1e-10)
    mma.set_lower_bounds(np.zeros(n))
    mma.set_upper_bounds(np.ones(n))
    mma.set_maxeval(500)
    mma.optimize(perron_weights(R[None], factor[None]).weights[0, 1:].numpy())
    assert equation_16(weights) <= mma.last_optimum_value() + 1e-6


def test_shrinkage_flattens_the_scale():
    R, factor, departure = setting(0)
    weights = (optimal_weights(R[None], factor[None], departure[None], shrinkage)[0] for shrinkage in (0, 1, 1e4))
    spreads = [(c[0] + R @ c[1:]).log().std() for c in weights]
    assert spreads[0] > spreads[1] > 10 * spreads[2]


@pytest.mark.parametrize(("d", "lengthscale"), [(2, 0.07), (6, 1.0)])
def test_a_working_set_reaches_the_optimum_of_the_whole_problem(monkeypatch, d, lengthscale):
    X = torch.stack([design(300, d, seed) for seed in range(2)])
    R = torch.exp(-torch.cdist(X, X).square() / (2 * lengthscale**2))
    arguments = R, torch.linalg.cholesky(R + 1e-8 * torch.eye(300)), (3 * X[..., 0] * X[..., 1]).exp() - 2, 1.0
    weights = optimal_weights(*arguments)
    monkeypatch.setattr(solver, "WORKING_SET_FROM", 1000)
    close_to_largest(weights, optimal_weights(*arguments), 1e-3)
