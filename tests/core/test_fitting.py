import pickle
from dataclasses import FrozenInstanceError, replace

import pytest
import torch
from scipy import optimize

from hrk_torch import designs, problems
from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.regression import AbsoluteNoise, PenalizedRoughness, Regression, RelativeNoise, Roughness
from hrk_torch.core.fitting.search import NewtonSearch, Objective
from hrk_torch.core.fitting.specification import Specification, condition, fit
from hrk_torch.core.kernels import correlations
from hrk_torch.core.kernels.additive import WithAdditive
from hrk_torch.core.kernels.correlations import CORRELATIONS, Motion
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.noise.exact import NoNoise
from hrk_torch.core.runs import Runs, group_runs
from hrk_torch.core.scales.rational import FittedScale
from hrk_torch.core.scales.rules import perron_weights, regularized_weights
from hrk_torch.core.solvers.dense import Dense
from hrk_torch.core.trends import constant, linear
from tests.helpers import close, design, normal, surface, tensor

X = torch.stack([design(18, 3, seed) for seed in range(2)])
EXACT = Regression(X, surface(X)[..., 0], linear(X), Roughness())
SCALED, NOISE = replace(EXACT, denominator=(0.3 * normal(2, 18, seed=1)).exp()), normal(2, 18).exp()
PROBLEMS = {
    "ordinary": EXACT,
    "perron": replace(EXACT, rule=perron_weights),
    "regularized": replace(EXACT, rule=regularized_weights),
    "replicated": replace(SCALED, diagonal=RelativeNoise(variance=NOISE, scatter=tensor([0.3, 0.8]), replicates=11)),
    "known": replace(SCALED, diagonal=AbsoluteNoise(variance=NOISE)),
}


def both_gradients(regression, family):
    objective, members = Objective(regression, family), torch.arange(2)
    x = objective.isotropic(1.5) + 0.3 * normal(*objective.lower.shape)
    x[:, -1] = -4

    def loss(x):
        own, penalty = objective.coordinates, objective.penalty(x, members).value.sum(-1)
        return Deviance(regression, own.decode(x[:, :-1], members)(X, X), x[:, -1]).loss + penalty

    by_hand = objective(x, members).derivatives()[0]
    steps = 1e-5 * torch.eye(x.shape[1], dtype=x.dtype)
    differences = torch.stack([(loss(x + step) - loss(x - step)) / 2e-5 for step in steps], -1)
    (automatic,) = torch.autograd.grad(loss(x.requires_grad_()).sum(), x)
    return by_hand, automatic, differences


@pytest.mark.parametrize("kind", PROBLEMS)
@pytest.mark.parametrize("kernel", CORRELATIONS)
def test_the_gradient_by_hand_equals_autograd_and_differences(kernel, kind):
    by_hand, automatic, differences = both_gradients(PROBLEMS[kind], Family(CORRELATIONS[kernel]))
    close(by_hand, automatic, 1e-5)
    close(by_hand, differences, 1e-3)


@pytest.mark.parametrize("options", [{"bend_limit": 1.8}, {"tied_to": torch.ones(2, 3).double()}])
def test_the_gradient_holds_for_bends_and_for_tied_lengthscales(options):
    by_hand, automatic, _ = both_gradients(PROBLEMS["perron"], Family(CORRELATIONS["blend"], **options))
    close(by_hand, automatic, 1e-5)


def test_the_loss_is_the_restricted_likelihood_of_the_textbook():
    problem = PROBLEMS["known"].select(torch.tensor([0]))
    R, variance = CORRELATIONS["gaussian"](X[:1] / 0.4, X[:1] / 0.4, X[:1, 0, :0]), torch.tensor([0.7]).double()
    scale, F, y = 1 / problem.denominator[0], problem.basis[0], problem.y[0]
    covariance = variance * scale[:, None] * R[0] * scale + NOISE[0].diag()
    precision = covariance.inverse()
    error = y - F @ torch.linalg.solve(F.T @ precision @ F, F.T @ precision @ y)
    expected = error @ precision @ error + covariance.logdet() + (F.T @ precision @ F).logdet()
    close(Deviance(problem, R, -variance.log()).loss, expected)


def test_a_fit_is_an_immutable_record_that_pickles():
    runs = Runs(X, group_runs(X), surface(X)[..., 0])
    specification = Specification(
        NewtonSearch(Family(CORRELATIONS["blend"])), linear, FittedScale(), NoNoise(), Dense()
    )
    result = pickle.loads(pickle.dumps(fit(specification, runs)))
    close(condition(specification, result, runs).moments(X)[0], runs.y, 1e-6)
    with pytest.raises(FrozenInstanceError):
        result.variance = 1


@pytest.mark.parametrize(
    "family", [Family(CORRELATIONS["blend"], ridges=2), Family(WithAdditive())], ids=["ridges", "sum"]
)
def test_the_gradient_holds_for_ridges_and_an_additive_part(family, monkeypatch):
    monkeypatch.setitem(globals(), "X", torch.cat([X, X.flip(-2)[..., :1]], -1))
    by_hand, automatic, differences = both_gradients(replace(PROBLEMS["perron"], X=X), family)
    close(by_hand, automatic, 1e-5)
    close(by_hand, differences, 1e-3)


def test_a_nearly_idle_input_does_not_make_the_search_crawl(monkeypatch):
    """Along the borehole's second input the plain average information is hundreds of times the true curvature."""
    problem, sizes, evaluate = problems.Borehole(), [], Objective.evaluate
    monkeypatch.setattr(Objective, "evaluate", lambda *args: sizes.append(args[1].y.shape[-1]) or evaluate(*args))
    sites = designs.latin_hypercube(500, problem.bounds, seed=0)[None]
    regression = Regression(sites, problem(sites), constant(sites), PenalizedRoughness(), perron_weights)
    family = Family(CORRELATIONS["blend"], bend_limit=1.8)
    found = NewtonSearch(family)(regression, None)
    assert sizes.count(500) <= 25

    objective = Objective(regression, family)

    def loss(x):
        value, derivatives = objective(torch.tensor(x)[None], objective.members)
        return value.item(), derivatives()[0][0].numpy()

    x, bounds = objective.encode(found.start)[0].numpy(), optimize.Bounds(objective.lower[0], objective.upper[0])
    assert loss(x)[0] < optimize.minimize(loss, x, jac=True, bounds=bounds, options={"maxfun": 30}).fun + 25


@pytest.mark.parametrize("most_kept", [0, 10**6])
def test_slopes_equal_those_of_whole_matrices_when_worked_out_in_blocks(most_kept, monkeypatch):
    monkeypatch.setattr(correlations, "MOST_KEPT", most_kept)
    z, t, v, M = 3 + design(400, 2)[None], normal(1, 400, 1), normal(1, 400, seed=1), normal(1, 400, 400, seed=2)
    kernel, shape, M = CORRELATIONS["blend"], tensor([[-1.0]]), M + M.mT
    slopes = kernel.linearize(z, shape, Motion([1], t)).differentiate(M.clone(), v)
    step = 1e-6 * torch.nn.functional.pad(t, (1, 0))
    by_rows = (kernel(z + step, z, shape) - kernel(z - step, z, shape))[0] / 2e-6
    close(slopes.sums[0, 2], (M * 2 * by_rows).sum(), 1e-5)
    close(slopes.products[0, :, 2], (by_rows + by_rows.T) @ v[0], 1e-5)
    close(slopes.halves[0, :, 2], by_rows @ v[0], 1e-5)
