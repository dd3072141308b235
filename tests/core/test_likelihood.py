from dataclasses import replace

import pytest
import torch

from hrk_torch.core.correlations import CORRELATIONS
from hrk_torch.core.likelihood import Likelihood, Problem
from hrk_torch.core.search import Search, Space
from hrk_torch.core.trends import linear
from hrk_torch.core.weights import perron_weights, regularized_weights
from hrk_torch.modules.kernels import correlate
from tests.helpers import close, design, normal, surface

X = torch.stack([design(18, 3, seed) for seed in range(2)])
EXACT = Problem(X, surface(X)[..., 0], linear(X))
NOISY = replace(EXACT, noise=normal(2, 18).exp(), denominator=(0.3 * normal(2, 18, seed=1)).exp())
PROBLEMS = {
    "ordinary": EXACT,
    "perron": replace(EXACT, rule=perron_weights),
    "regularized": replace(EXACT, rule=regularized_weights),
    "replicated": replace(NOISY, scatter=torch.tensor([0.3, 0.8]).double(), replicates=11),
    "known": replace(NOISY, known_noise=True),
}


def both_gradients(space):
    members = torch.arange(2)
    x = space.isotropic(1.5) + 0.3 * normal(*space.lower.shape)
    x[:, -1] = -4

    def loss(x):
        R = correlate(space.search.correlation, space.unpack(x, members), X, X)
        return Likelihood(space.problem, R, x[:, -1]).loss + space.penalty(x, members)[0]

    linearization = space.linearize(X, space.unpack(x, members))
    by_hand = Likelihood(space.problem, linearization.matrix, x[:, -1]).derivatives(linearization)[0]
    steps = 1e-5 * torch.eye(x.shape[1], dtype=x.dtype)
    differences = torch.stack([(loss(x + step) - loss(x - step)) / 2e-5 for step in steps], -1)
    (automatic,) = torch.autograd.grad(loss(x.requires_grad_()).sum(), x)
    return by_hand + space.penalty(x, members)[1], automatic, differences


@pytest.mark.parametrize("kind", PROBLEMS)
@pytest.mark.parametrize("kernel", CORRELATIONS)
def test_the_gradient_by_hand_equals_autograd_and_differences(kernel, kind):
    by_hand, automatic, differences = both_gradients(Space(PROBLEMS[kind], Search(CORRELATIONS[kernel])))
    close(by_hand, automatic, 1e-5)
    close(by_hand, differences, 1e-3)


@pytest.mark.parametrize("options", [{"bent": True}, {"tied": torch.ones(2, 3).double()}])
def test_the_gradient_holds_for_bends_and_for_tied_lengthscales(options):
    search = Search(CORRELATIONS["blend"], proportional_to=options.get("tied"))
    by_hand, automatic, _ = both_gradients(Space(PROBLEMS["perron"], search, options.get("bent", False)))
    close(by_hand, automatic, 1e-5)


def test_the_loss_is_the_restricted_likelihood_of_the_textbook():
    problem = PROBLEMS["known"].select(torch.tensor([0]))
    R, variance = CORRELATIONS["gaussian"](X[:1] / 0.4, X[:1] / 0.4, X[:1, 0, :0]), torch.tensor([0.7]).double()
    scale, F, y = 1 / problem.denominator[0], problem.basis[0], problem.y[0]
    covariance = variance * scale[:, None] * R[0] * scale + problem.noise[0].diag()
    precision = covariance.inverse()
    error = y - F @ torch.linalg.solve(F.T @ precision @ F, F.T @ precision @ y)
    expected = error @ precision @ error + covariance.logdet() + (F.T @ precision @ F).logdet()
    close(Likelihood(problem, R, -variance.log()).loss, expected)
