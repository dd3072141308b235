"""One step of each pattern in BoTorch's tutorials, against its definition worked out from plain samples."""

from functools import cache, partial

import pytest
import torch
from botorch import acquisition as stock
from botorch.acquisition import analytic
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement, qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.acquisition.risk_measures import VaR
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.exceptions import BotorchWarning, UnsupportedError
from botorch.exceptions.warnings import NumericsWarning
from botorch.generation import MaxPosteriorSampling
from botorch.models import AffineFidelityCostModel, ModelListGP
from botorch.models.transforms.input import AppendFeatures, InputPerturbation
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.sampling import ListSampler, SobolQMCNormalSampler
from botorch.test_functions import Branin
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning

import hrk_torch as hrk
from hrk_torch.designs import latin_hypercube
from tests.helpers import close, close_to_largest, design, tensor

BOUNDS = Branin().bounds
X, POOL = latin_hypercube(15, BOUNDS, 0), latin_hypercube(128, BOUNDS, 1)
Y = torch.stack([50 * (-Branin()(X) / 60).exp(), (X[:, 0] / 3 + (X[:, 1] / 4).sin()).exp()], -1)
SEARCH = {"q": 1, "num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 10}}


@pytest.fixture(params=[hrk.HRK, hrk.Emulator])
def kind(request):
    return request.param


def exact(kind):
    return partial(kind, noise="none") if kind is hrk.HRK else kind


@cache
def fitted(kind, output=0):
    model = exact(kind)(X, Y[:, output]).fit()
    assert model.units.is_linear == (kind is hrk.HRK)
    return model


def both(kind):
    return ModelListGP(fitted(kind, 0), fitted(kind, 1))


def sampler(count=1024, seed=0):
    return SobolQMCNormalSampler(torch.Size([count]), seed=seed)


def samplers(kind):
    return sampler(512) if kind is hrk.HRK else None


def draws(model, points, count=20_000):
    return model.posterior(points).rsample(torch.Size([count])).detach()


def best_of(values_at):
    """Return the best point of the pool, as a `1 x d` tensor, and its value from many more draws."""
    point = POOL[values_at(POOL[:, None], 300).argmax(), None]
    return point, values_at(point[None], 40_000)[0]


def test_noisy_hypervolume_improvement(kind):
    reference = tensor([5.0, 0.1])

    def improvement(points, count):
        lower, upper = FastNondominatedPartitioning(reference, Y).get_hypercell_bounds()
        return (draws(both(kind), points, count).minimum(upper) - lower).clamp_min(0).prod(-1).sum(-1).mean(0)

    point, expected = best_of(improvement)
    criterion = qLogNoisyExpectedHypervolumeImprovement(both(kind), reference, X, samplers(kind))
    close(criterion(point).exp(), expected, 0.15)


def test_parego(kind):
    criterion = qLogNParEGO(both(kind), X, tensor([0.7, 0.3]), samplers(kind))
    best = criterion.objective(Y).max()
    point, expected = best_of(
        lambda points, count: (criterion.objective(draws(both(kind), points, count)) - best).clamp_min(0).mean(0)[:, 0]
    )
    close(criterion(point).exp(), expected, 0.15)


def test_a_list_of_emulators_takes_a_list_of_samplers():
    posterior = both(hrk.Emulator).posterior(POOL[:3])
    samples = ListSampler(sampler(seed=0), sampler(seed=1))(posterior)
    close(samples.median(0).values[:, 1], fitted(hrk.Emulator, 1).predict(POOL[:3]).median, 0.01)


def test_constraints(kind):
    best = Y[Y[:, 1] > 2, 0].max()

    def improvement(points, count):
        objective, other = draws(both(kind), points, count)[..., 0, :].unbind(-1)
        return ((objective - best).clamp_min(0) * (other > 2)).mean(0)

    point, expected = best_of(improvement)
    first = stock.GenericMCObjective(lambda samples, X: samples[..., 0])
    criterion = stock.qLogExpectedImprovement(both(kind), best, objective=first, constraints=[lambda y: 2 - y[..., 1]])
    close(criterion(point).exp(), expected, 0.15)


def test_a_composite_objective(kind):
    def loss(samples, X=None):
        return -(samples - tensor([30.0, 3.0])).abs().sum(-1)

    model, best = exact(kind)(X, Y).fit(), loss(Y).max()
    point, expected = best_of(lambda points, n: (loss(draws(model, points, n)) - best).clamp_min(0).mean(0)[:, 0])
    criterion = stock.qLogExpectedImprovement(model, best, sampler(), stock.GenericMCObjective(loss))
    close(criterion(point).exp(), expected, 0.05)


def test_turbo_gets_round_lengthscales_for_a_round_bump(kind):
    runs = design(40) * tensor([1.0, 0.1])
    centre = tensor([0.5, 0.05])
    model = kind(runs, (-(runs - centre).square().sum(-1) / (2 * 0.2**2)).exp()).fit()
    lengthscale = model.input_lengthscale[0]
    assert 0.5 < lengthscale[0] / lengthscale[1] < 2
    assert 0.1 < lengthscale[0] < 1.5
    half = 0.1 * lengthscale / lengthscale.prod().sqrt()
    candidates = latin_hypercube(100, torch.stack([centre - half, centre + half]), 0)
    chosen = MaxPosteriorSampling(model, replacement=False)(candidates, 1)
    assert (chosen - centre).norm() < 0.04


def test_lengthscales_in_the_users_units():
    model = hrk.OrdinaryKriging(X, Y).fit()
    close(model.input_lengthscale, model.lengthscale[:, 0] * (X.amax(0) - X.amin(0)), 1e-6)
    runs = {"x": X[:, 0], "y": 1e6 * X[:, 1], "kind": list("abc" * 5)}
    curves = (X[:, :1] / 5 + torch.linspace(0, 3, 30)).sin() + (X[:, 1:] / 5).cos()
    for outputs in (Y, curves):
        x, y, category = hrk.Emulator(runs, outputs).fit().input_lengthscale.T
        assert x.shape == outputs[0].shape
        assert (category == torch.inf).all()
        assert ((y / x > 1e5) & (y / x < 1e7)).all()


def gain_of_a_run(model, point, choices, outcomes):
    """Return the best posterior mean among some choices, on average over the outcomes of a run."""
    return tensor([model.condition_on_observations(point, y).predict(choices).mean.max() for y in outcomes]).mean()


def one_shot(criterion, model, point, choices):
    """Return a one-shot criterion at each fantasy's best choice, and the outcomes that it imagined."""
    fantasies = model.fantasize(point, criterion.sampler)
    solutions = choices[fantasies.posterior(choices).mean[..., 0].argmax(-1)]
    return criterion(torch.cat([point, solutions])), criterion.sampler(model.posterior(point, observation_noise=True))


def test_knowledge_gradient(kind):
    model, point = fitted(kind), POOL[:1]
    value, outcomes = one_shot(stock.qKnowledgeGradient(model, 8), model, point, POOL)
    close(value, gain_of_a_run(model, point, POOL, outcomes), 1e-5)


def test_multi_fidelity_knowledge_gradient(kind):
    def project(points):
        return project_to_target_fidelity(points, {1: 15.0}, d=2)

    model, point = fitted(kind), POOL[:1]
    current = model.predict(project(POOL)).mean.max() - 100
    utility = InverseCostWeightedUtility(AffineFidelityCostModel({1: 0.1}, fixed_cost=2.0))
    criterion = stock.qMultiFidelityKnowledgeGradient(
        model, 8, current_value=current, cost_aware_utility=utility, project=project
    )
    value, outcomes = one_shot(criterion, model, point, project(POOL))
    close(value, (gain_of_a_run(model, point, project(POOL), outcomes) - current) / (2 + 0.1 * point[0, 1]), 1e-5)


def risk_improvement(kind, baseline, point):
    """Return the expected gain in the second worst of five values, each set of which is a row of the arguments."""
    samples = draws(fitted(kind), torch.cat([baseline, point]).flatten(0, 1))
    risk = samples[..., 0].unflatten(-1, (-1, 5)).sort(-1).values[..., 1]
    return (risk[:, -1] - risk[:, :-1].amax(-1)).clamp_min(0).mean()


def noisy_improvement_in_risk(model, baseline, point):
    if isinstance(model, hrk.HRK):
        return stock.qLogNoisyExpectedImprovement(model, baseline, sampler(), VaR(0.8, 5))(point).exp()
    with pytest.warns(NumericsWarning, match="qLogNoisy"):  # which fails on any posterior that is not Gaussian
        return stock.qNoisyExpectedImprovement(model, baseline, sampler(), VaR(0.8, 5))(point)


def test_value_at_risk_of_perturbed_inputs(kind):
    shifts = design(5) - 0.5
    model = exact(kind)(X, Y[:, 0], input_transform=InputPerturbation(shifts)).fit()
    point = POOL[fitted(kind).predict(POOL).median.argmax(), None]
    close(
        noisy_improvement_in_risk(model, X[:4], point),
        risk_improvement(kind, X[:4, None] + shifts, point[:, None] + shifts),
        0.1,
    )


def test_value_at_risk_of_appended_features(kind):
    loads, baseline, point = tensor([[1.0], [2], [3], [4], [5]]), tensor([[-4.0], [0.0]]), tensor([[3.0]])
    model = exact(kind)(X, Y[:, 0], input_transform=AppendFeatures(loads)).fit()
    expected = risk_improvement(
        kind, *(torch.cartesian_prod(x[:, 0], loads[:, 0]).view(-1, 5, 2) for x in (baseline, point))
    )
    close(noisy_improvement_in_risk(model, baseline, point), expected, 0.1)
    close(model.predict(point).median, fitted(kind).predict(torch.cartesian_prod(point[0], loads[:, 0])).median, 1e-3)


@pytest.mark.parametrize("kind", [hrk.HRK, hrk.Emulator, hrk.HomTP])
def test_max_value_entropy_on_a_linear_scale_is_wang_and_jegelkas_formula(kind):
    runs, unit = latin_hypercube(15, BOUNDS, 3), torch.distributions.Normal(0.0, 1.0)
    model = exact(kind)(runs, Branin(negate=True)(runs)).fit()
    criterion = stock.qMaxValueEntropy(model, POOL, num_y_samples=2048)
    prediction = model.predict(POOL)
    gamma = (criterion.posterior_max_values.T - prediction.mean) / prediction.variance.sqrt()
    gain = (gamma * unit.log_prob(gamma).exp() / (2 * unit.cdf(gamma)) - unit.cdf(gamma).log()).mean(-1)
    values = criterion(POOL[:, None])
    assert values.min() > -1e-3
    if kind is not hrk.HomTP:  # whose runs are noisy, and tell less
        close_to_largest(values, gain, 0.1)


@pytest.mark.parametrize(
    "build",
    [
        lambda model: stock.qMaxValueEntropy(model, POOL),
        lambda model: stock.qLowerBoundMaxValueEntropy(model, POOL),
        lambda model: qJointEntropySearch(model, POOL[:2], tensor([[60.0], [70.0]])),
        lambda model: qPredictiveEntropySearch(model, POOL[:2]),
    ],
)
def test_entropy_criteria_are_refused_on_a_curved_scale(build):
    with pytest.raises(UnsupportedError, match=r"takes the posterior for a Gaussian.*HRK"):
        build(fitted(hrk.Emulator))(POOL[:1])


@pytest.mark.parametrize(
    "build",
    [
        lambda kind: stock.LogExpectedImprovement(fitted(kind), 45.0),
        lambda kind: analytic.LogProbabilityOfImprovement(fitted(kind), 45.0),
        lambda kind: analytic.qAnalyticProbabilityOfImprovement(fitted(kind), 45.0),
        lambda kind: stock.UpperConfidenceBound(fitted(kind), 4.0),
        lambda kind: analytic.LogConstrainedExpectedImprovement(both(kind), 45.0, 0, {1: (2.0, None)}),
        lambda kind: ExpectedHypervolumeImprovement(
            both(kind), [5.0, 0.1], FastNondominatedPartitioning(tensor([5.0, 0.1]), Y)
        ),
    ],
)
def test_analytic_criteria_warn_on_a_curved_scale(build):
    assert build(hrk.HRK)(POOL[:1]).isfinite()
    with pytest.warns(BotorchWarning, match="takes the posterior for a Gaussian.*Monte Carlo"):
        build(hrk.Emulator)(POOL[:1])


def test_the_posterior_mean_needs_no_gaussian(kind):
    close(stock.PosteriorMean(fitted(kind))(POOL[:, None]), fitted(kind).predict(POOL).mean)


def improvement_at(kind, points, count=4000):
    return (draws(fitted(kind), points[:, None], count) - Y[:, 0].max()).clamp_min(0).mean(0).flatten()


def test_discrete_search(kind):
    criterion = stock.qLogExpectedImprovement(fitted(kind), Y[:, 0].max(), sampler(256))
    chosen, _ = optimize_acqf_discrete(criterion, 1, POOL)
    assert improvement_at(kind, chosen) > 0.85 * improvement_at(kind, POOL).max()


def test_mixed_search(kind):
    criterion = stock.qLogExpectedImprovement(fitted(kind), Y[:, 0].max(), sampler(256))
    chosen, _ = optimize_acqf_mixed(criterion, BOUNDS, fixed_features_list=[{1: 2.0}, {1: 12.0}], **SEARCH)
    grid = torch.cartesian_prod(torch.linspace(-5, 10, 30).double(), tensor([2.0, 12.0]))
    assert chosen[0, 1] in (2, 12)
    assert improvement_at(kind, chosen) > 0.85 * improvement_at(kind, grid).max()


def test_thompson_sampling_picks_points_as_often_as_they_are_best(kind):
    model = fitted(kind)
    choices = POOL[model.predict(POOL).median[:, 0].topk(4).indices]
    chosen = MaxPosteriorSampling(model)(choices, 2000)
    expected = draws(model, choices).argmax(-2).flatten().bincount(minlength=4) / 20_000
    close_to_largest((chosen[:, None] == choices).all(-1).double().mean(0), expected, 0.1)


def test_a_path_is_maximised_and_passes_through_the_runs(kind):
    criterion = PathwiseThompsonSampling(fitted(kind))
    _, value = optimize_acqf(criterion, BOUNDS, **SEARCH)
    close(criterion(X[:, None]), Y[:, 0], 1e-3)
    assert value > criterion(POOL[:, None]).quantile(0.9)


def test_asking_for_single_precision_gets_a_warning(kind):
    with pytest.warns(BotorchWarning, match="stays in float64"):
        model = exact(kind)(X, Y[:, 0]).fit().float()
    close(model.predict(POOL).median, fitted(kind).predict(POOL).median)
