"""Models on a network's features: images, tokens, frozen networks, many rows, and embeddings."""

import pickle
from copy import deepcopy

import pytest
import torch
from botorch.exceptions import BotorchWarning, InputDataWarning
from botorch.optim import optimize_acqf_discrete
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel
from scipy.spatial import distance
from torch import nn

import hrk_torch as hrk
from hrk_torch.analysis import rmse
from hrk_torch.modules import CorrelationKernel, FeatureKernel, TanimotoKernel
from tests.helpers import DATA, close, covers, design, normal, same_predictions, surface

pytestmark = pytest.mark.usefixtures("held_choices")


def spots(centres):
    """Return `n x 1 x 8 x 8` images of a spot, in single precision."""
    across, down = (-(torch.linspace(-0.2, 1.2, 8) - centres[..., None]).square() / 0.2).exp().unbind(-2)
    return (255 * across[:, :, None] * down[:, None, :])[:, None].float()


def convolutional():
    torch.manual_seed(0)
    layers = nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Dropout(), nn.Flatten(), nn.Linear(72, 4)
    return nn.Sequential(*layers).requires_grad_(False)


def embedding():
    torch.manual_seed(0)
    return nn.Sequential(nn.Embedding(9, 2), nn.Flatten()).requires_grad_(False)


CENTRES = design(40)
TOKENS = torch.cartesian_prod(torch.arange(9), torch.arange(9))[::2][:40]
KINDS = {
    "images": (convolutional, spots(CENTRES), 1e3 * surface(CENTRES)),
    "tokens": (embedding, TOKENS, 1e3 * embedding()(TOKENS).double().sum(-1, keepdim=True).sin()),
}


def fitted(network, X, Y):
    return hrk.HRK(X, Y, kernel=FeatureKernel(network, MaternKernel()), noise="unlikely").fit()


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_of_images_or_tokens_is_one_of_their_features(kind, tmp_path):
    build, X, Y = KINDS[kind]
    model = fitted(build(), X[:30], Y[:30])
    features = build().eval()(X)
    plain = hrk.HRK(features[:30], Y[:30], kernel=FeatureKernel(nn.Identity(), MaternKernel()), noise="unlikely")
    close(model.predict(X[30:]).mean, plain.fit().predict(features[30:]).mean, 1e-3)

    conditioned = model.condition_on_observations(X[30:33], Y[30:33])
    assert rmse(conditioned.predict(X[30:33]).mean, Y[30:33]) < 0.2 * rmse(model.predict(X[30:33]).mean, Y[30:33])
    chosen, _ = optimize_acqf_discrete(hrk.ALM(model), 1, X[30:].flatten(1).double())
    close(chosen, X[30:][model.predict(X[30:]).variance.argmax()].flatten(), 0)

    model.save(tmp_path / "a.model")
    loaded = hrk.load(tmp_path / "a.model", kernel=FeatureKernel(build(), MaternKernel()))
    same_predictions(loaded, model, X[30:], 1e-5)


def test_tokens_between_whole_numbers_are_refused():
    with pytest.raises(ValueError, match="Tokens must be whole numbers"):
        fitted(embedding(), *KINDS["tokens"][1:]).predict([[0.5, 1.0]])


def test_a_frozen_network_runs_once_for_each_row_and_is_left_as_it_was():
    network, X, Y = convolutional(), *KINDS["images"][1:]
    before = deepcopy(network.state_dict())
    seen = []
    network.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs[0]))
    model = fitted(network, X[:30], Y[:30])
    model.predict(X)
    model.leave_one_out()
    assert len(seen) == len(X)
    assert {row.dtype for row in seen} == {torch.float32}
    assert network.training
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)


def test_features_follow_a_frozen_network_that_is_changed():
    network = nn.Linear(2, 3).requires_grad_(False)
    kernel = FeatureKernel(network, RBFKernel())
    kernel.features(CENTRES)
    network.weight.mul_(2)
    close(kernel.features(CENTRES), network(CENTRES.float()), 1e-6)


def test_thousands_of_rows_train_in_mini_batches_and_use_neighbours_in_the_features(monkeypatch):
    monkeypatch.setattr("hrk_torch.models.adapter.networks.STEPS", 100)
    monkeypatch.setattr("hrk_torch.models.adapter.networks.MINI_BATCH", 64)
    X = torch.rand(1700, 10, dtype=torch.float64)
    y = (X.sum(-1) - 5).sin()
    network = nn.Linear(10, 1)
    sizes = set()
    network.register_forward_hook(lambda _, inputs, output: sizes.add(len(output)) if output.requires_grad else None)
    assert not hrk.OrdinaryKriging(X[:1600], y[:1600], kernel=FeatureKernel(network, RBFKernel())).is_solved_exactly
    model = hrk.OrdinaryKriging(X[:1600], y[:1600], kernel=FeatureKernel(network, RBFKernel()), neighbors=10).fit()
    assert min(sizes) == 64
    # Ten neighbours in the ten inputs would miss by about 0.2.
    assert rmse(model.predict(X[1600:]).mean, y[1600:]) < 0.03


def embedded(U, width):
    return 1e3 * (U @ normal(2, width) + normal(width, seed=1)).tanh() + 5e3


@pytest.mark.parametrize("name", ["HRK", "Emulator"])
def test_an_embedding_of_4096_columns_needs_no_option(name, tmp_path):
    U, test = design(60), design(200, seed=1)
    points = embedded(test, 4096)
    model = getattr(hrk, name)(embedded(U, 4096), surface(U)).fit()
    assert rmse(model.predict(points).mean, surface(test)) < 0.1 * surface(test).std()
    covers(*model.predict(points).interval(), surface(test))

    updated = model.condition_on_observations(points[:9], surface(test[:9]))
    updated.save(tmp_path / "a.model")
    same_predictions(hrk.load(tmp_path / "a.model"), updated, points[9:20], 1e-5)
    close(pickle.loads(pickle.dumps(model.posterior(points[:3]))).mean, model.predict(points[:3]).mean)
    with pytest.raises(ValueError, match=r"4,097 inputs.* the limit is 4,096"):
        getattr(hrk, name)(normal(5, 4097), normal(5))


def test_an_emulator_of_an_embedding_says_so_and_warns_of_far_points():
    model = hrk.Emulator(embedded(design(30), 400), surface(design(30))).fit()
    assert "400 inputs are taken as an embedding" in repr(model)
    with pytest.warns(InputDataWarning, match=r"Row\(s\) 0 of X lie well outside"):
        model.predict(embedded(design(1) + 9, 400))


def test_a_stored_emulator_of_principal_components_is_fitted_again_without_them():
    model = hrk.load(DATA / "release-0.3.0" / "emulator_embedding.model")
    assert "are reduced to" in repr(model)
    assert "taken as an embedding" in repr(model.fit())


def molecules(n, bits=600, seed=0):
    """Return sparse fingerprints that come in families, and a property to which a few of the bits add."""
    families = normal(12, bits) > 1.7
    X = (families[torch.arange(n) % 12] ^ (normal(n, bits, seed=seed + 1) > 2.3)).double()
    return X, 400 + X @ (8 * normal(bits, 1, seed=9))


@pytest.mark.parametrize("options", [{}, {"kernel": "tanimoto"}, {"ard": False}, None], ids=str)
def test_a_measured_fingerprint_keeps_the_scatter_of_such_labels(options, tmp_path):
    X, Y = molecules(250)
    measured = Y + 12 * normal(250, 1, seed=5)
    model = (
        hrk.Emulator(X[:80], measured[:80]) if options is None else hrk.HRK(X[:80], measured[:80], **options)
    ).fit()
    again = Y[:80] + 12 * normal(80, 1, seed=6)
    covers(*model.predict(X[:80]).interval(observation_noise=True), again, widest=2)
    covers(*model.predict(X[80:]).interval(observation_noise=True), measured[80:], least=0.9, widest=1.5)
    assert rmse(model.predict(X[80:]).mean, Y[80:]) < 0.7 * Y.std()
    model.save(tmp_path / "model")
    same_predictions(hrk.load(tmp_path / "model"), model, X[80:90])


def test_the_tanimoto_kernel_is_the_share_of_bits_in_common():
    X = torch.cat([molecules(6)[0], torch.zeros(1, 600)])
    expected = torch.as_tensor(1 - distance.cdist(X.bool(), X.bool(), "jaccard"))
    close(TanimotoKernel()(X).to_dense(), expected)
    close(TanimotoKernel()(X[:3], X[3:6], diag=True), expected[:3, 3:6].diagonal())


@pytest.mark.parametrize("d", [3, 40])
def test_one_lengthscale_is_shared_on_request(d):
    X = 5 + normal(50, d) * (1 + torch.arange(d) % 2)
    assert len(hrk.HRK(X, X[:, :1].sin(), ard=False).fit().lengthscale.round(decimals=9).unique()) == 1


def test_the_runs_decide_between_shared_and_free_lengthscales():
    X = normal(400, 48)

    def error(Y, ard):
        return rmse(hrk.HRK(X[:100], Y[:100], ard=ard).fit().predict(X[100:]).mean, Y[100:])

    sparse = X[:, :1].sin() * X[:, 1:2]
    dense = X.sum(-1, keepdim=True) + 4 * normal(400, 1, seed=1)
    assert error(sparse, None) < 0.3 * error(sparse, False)
    assert error(dense, None) < 0.95 * error(dense, True)


def test_a_campaign_finds_good_molecules_in_a_pool_of_fingerprints():
    X, Y = molecules(200, bits=1200)
    campaign = hrk.Campaign(candidates=X, goal="maximize", seed=0)
    assert campaign.n_initial == 20
    campaign.run(lambda x: float(Y[(x == X).all(-1)]), 30, progress=False)
    assert (Y.flatten().topk(10).values[-1] <= campaign.Y).sum() >= 5


def test_a_frozen_network_and_a_kernel_on_bits_get_the_users_own_numbers():
    network = nn.Linear(2, 3).requires_grad_(False)
    seen = []
    network.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs[0]))
    fitted(network, 50 + 9 * CENTRES, surface(CENTRES))
    close(torch.stack(seen).sort(0).values, (50 + 9 * CENTRES).sort(0).values, 1e-6)

    X, Y = molecules(40)
    models = (hrk.HRK(X[:30], Y[:30], kernel=RBFKernel(), **own).fit() for own in ({}, {"input_transform": None}))
    same_predictions(*models, X[30:])


@pytest.mark.parametrize("noise", [None, "constant"])
def test_a_network_that_is_trained_on_noisy_labels_has_honest_intervals(noise):
    X = normal(500, 20)
    Y = X[:, :1].sin() + X[:, 1:2] + 0.8 * normal(500, 1, seed=1)
    network = nn.Sequential(nn.Linear(20, 32), nn.ReLU(), nn.Linear(32, 4))
    model = hrk.HRK(X[:150], Y[:150], kernel=FeatureKernel(network, MaternKernel()), noise=noise).fit()
    prediction = model.predict(X[150:])
    covers(*prediction.interval(observation_noise=True), Y[150:], least=0.9, widest=1.5)
    assert 0.6 < prediction.noise_variance.mean().sqrt() < 1.3


def test_a_large_network_that_is_not_frozen_gets_a_warning_before_it_is_touched():
    network = nn.Sequential(nn.Linear(2, 400), nn.Linear(400, 400))
    with pytest.raises(BotorchWarning, match=r"requires_grad_\(False\)"):
        hrk.HRK(CENTRES, surface(CENTRES), kernel=FeatureKernel(network, MaternKernel()))
    assert network[0].weight.dtype == torch.float32


def test_a_frozen_backbone_runs_once_for_each_row_while_its_head_trains(monkeypatch):
    monkeypatch.setattr("hrk_torch.models.adapter.networks.STEPS", 30)
    backbone, head, (X, Y) = convolutional(), nn.Linear(4, 2), KINDS["images"][1:]
    before, first = deepcopy(backbone.state_dict()), head.weight.clone()
    seen = []
    backbone.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs[0]))
    fitted(nn.Sequential(backbone, head), X[:30], Y[:30]).predict(X)
    assert len(seen) == len(X)
    torch.testing.assert_close(backbone.state_dict(), before, rtol=0, atol=0)
    assert not head.weight.equal(first)


def test_suspect_runs_are_judged_under_ones_own_kernel(monkeypatch):
    monkeypatch.setattr("hrk_torch.core.fitting.search.NewtonSearch.__call__", None)
    X, Y = molecules(60)
    Y[7] *= 30
    with pytest.warns(InputDataWarning, match="row 7 is"):
        hrk.HRK(X, Y, kernel="tanimoto").fit()


def test_a_sum_of_kernels_works_as_its_error_says():
    X, Y = CENTRES[:30], surface(CENTRES[:30])
    with pytest.raises(ValueError, match=r"CorrelationKernel\(kernel\)"):
        hrk.HRK(X, Y, kernel=LinearKernel() + RBFKernel())
    model = hrk.HRK(X, Y, kernel=CorrelationKernel(LinearKernel() + MaternKernel())).fit()
    assert rmse(model.predict(CENTRES[30:]).mean, surface(CENTRES[30:])) < 0.2 * Y.std()


@pytest.mark.parametrize(("name", "ours"), [("covar_module", "kernel="), ("likelihood", "noise=")])
def test_botorchs_spellings_are_answered_with_ours(name, ours):
    with pytest.raises(TypeError, match=ours):
        hrk.HRK(CENTRES, surface(CENTRES), **{name: object()})


def test_the_likelihood_shows_the_noise_in_the_models_units():
    Y = 1e3 * (surface(CENTRES) + 0.1 * normal(40, 1))
    model = hrk.HomGP(CENTRES, Y).fit()
    close(model.likelihood.noise * Y.var(), model.predict(CENTRES[:1]).noise_variance)
    with pytest.raises(AttributeError, match="train_Yvar"):
        model.likelihood.noise = 0.1


def test_a_network_in_bfloat16_is_saved(tmp_path):
    def kernel():
        torch.manual_seed(0)
        return FeatureKernel(nn.Linear(2, 3).bfloat16().requires_grad_(False), MaternKernel())

    model = hrk.HRK(design(12), surface(design(12)), kernel=kernel()).fit()
    model.save(tmp_path / "model")
    same_predictions(hrk.load(tmp_path / "model", kernel=kernel()), model, design(4, seed=1))
