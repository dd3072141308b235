"""A few runs that may be noisy: the fit allows for noise until they rule it out."""

import pytest
import torch

import hrk_torch as hrk
from hrk_torch.analysis import rmse
from hrk_torch.core import trends
from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.regression import Regression, RelativeNoise
from hrk_torch.core.fitting.regularized import regularized_family
from hrk_torch.core.fitting.search import Objective
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.kernels.family import Family
from tests.helpers import FRAMES, close, covers, design, normal, same_predictions

FRAME = FRAMES["huge"]


def smooth(U):
    return ((3 * U[..., 0]).sin() * U[..., 1].exp())[..., None]


def noisy(U, seed=0, share=0.5):
    return smooth(U) + share * smooth(U).std() * normal(len(U), 1, seed=seed)


@pytest.mark.parametrize("name", ["HRK", "HetGP", "Emulator"])
def test_the_intervals_hold_the_function_at_a_few_noisy_runs(name):
    designs = [design(20, seed=seed) for seed in range(6)]
    models = [getattr(hrk, name)(FRAME.at(U), 1e9 * noisy(U, seed)).fit() for seed, U in enumerate(designs)]
    intervals = [torch.stack(model.predict(model.dataset.X).interval()) for model in models]
    covers(*torch.cat(intervals, 1), 1e9 * smooth(torch.cat(designs)), widest=2)


@pytest.mark.parametrize(
    ("function", "n", "d"), [(smooth, 20, 2), (lambda U: (3 * U).sin().sum(-1, keepdim=True), 21, 3)]
)
def test_an_exact_simulator_is_still_interpolated(function, n, d):
    U = design(n, d)
    model = hrk.HRK(50 + 9 * U, function(U)).fit()
    assert model.assumes_exact_runs
    close(model.predict(50 + 9 * U).mean, function(U), 1e-4)


def test_noise_that_is_unlikely_needs_evidence():
    U = design(12)
    assert not hrk.HRK(U, noisy(U)).fit().assumes_exact_runs
    close(hrk.HRK(U, noisy(U), noise="unlikely").fit().predict(U).mean, noisy(U), 1e-5)


def test_an_additive_response_is_learned_from_few_noisy_runs():
    U, test = design(50, 5), design(300, 5, seed=1)
    Y, truth = ((8 * X).sin().sum(-1, keepdim=True) for X in (U, test))
    models = (kind(U, Y + 0.2 * normal(50, 1)).fit() for kind in (hrk.HRK, hrk.OrdinaryKriging))
    cautious, flexible = (rmse(model.predict(test).mean, truth) for model in models)
    assert cautious < 0.5 * flexible


def test_each_output_gets_its_own_verdict_and_keeps_it_in_a_file(tmp_path):
    U, test = design(30, 3), design(9, 3, seed=1)
    Y = torch.cat([smooth(U), noisy(U)], -1)
    model = hrk.HRK(U, Y).fit()
    assert model.found_noise.tolist() == [False, True]
    for i in range(2):
        same_predictions(model.subset_output([i]), hrk.HRK(U, Y[:, i]).fit(), test, 1e-3)
    model.save(tmp_path / "model")
    same_predictions(hrk.load(tmp_path / "model"), model, test)
    close(model.freeze()(test), model.predict(test).median, 1e-6)
    paths = model.sample_paths(400, seed=0)(test)[..., 1]
    close(paths.std(0), model.predict(test).variance[:, 1].sqrt(), 0.2)


def test_the_cautious_likelihood_has_the_gradient_that_autograd_gives():
    X = (7 + 30 * design(15, 3))[None]
    y = noisy(design(15, 3)).T
    regression = Regression(X, y, trends.constant(X), RelativeNoise(variance=torch.ones_like(y)))
    objective = Objective(regression, regularized_family(Family(CORRELATIONS["blend"]), 3))
    x = (objective.isotropic(1.0) + 0.3 * normal(1, 6)).requires_grad_()
    loss = Deviance(objective.regression, objective.start(x).kernel(X, X), x[:, -1]).loss
    (expected,) = torch.autograd.grad(loss + objective.penalty(x, objective.members).value.sum(), x)
    close(objective(x.detach(), objective.members).derivatives()[0], expected, 1e-6)


def test_an_exact_campaign_finds_an_additive_response_as_a_fresh_fit_does():
    U, test = design(30, 3), design(100, 3, seed=1)
    campaign = hrk.Campaign([[0] * 3, [1] * 3], seed=0)
    campaign.tell(U, (3 * U).sin().sum(-1))
    close(campaign.model.predict(test).mean, (3 * test).sin().sum(-1), 1e-3)
