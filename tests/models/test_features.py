"""Models on a network's features: images, tokens, frozen networks, many rows, and embeddings."""

import pickle
from copy import deepcopy

import pytest
import torch
from botorch.exceptions import InputDataWarning, UnsupportedError
from botorch.optim import optimize_acqf_discrete
from gpytorch.kernels import MaternKernel, RBFKernel
from torch import nn

import hrk_torch as hrk
from hrk_torch.analysis import rmse
from hrk_torch.modules import FeatureKernel
from tests.helpers import close, covers, design, normal, same_predictions, surface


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
    return hrk.HRK(X, Y, kernel=FeatureKernel(network, MaternKernel())).fit()


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_of_images_or_tokens_is_one_of_their_features(kind, tmp_path):
    build, X, Y = KINDS[kind]
    model = fitted(build(), X[:30], Y[:30])
    features = build().eval()(X)
    plain = hrk.HRK(features[:30], Y[:30], kernel=FeatureKernel(nn.Identity(), MaternKernel()), input_transform=None)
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


def test_an_emulator_reduces_an_embedding(tmp_path):
    U, test = design(60), design(200, seed=1)
    points = embedded(test, 4096)
    model = hrk.Emulator(embedded(U, 4096), surface(U)).fit()
    assert rmse(model.predict(points).mean, surface(test)) < 0.1 * surface(test).std()
    covers(*model.predict(points).interval(), surface(test))
    assert "4,096 inputs are reduced to" in repr(model)

    updated = model.condition_on_observations(points[:9], surface(test[:9]))
    updated.save(tmp_path / "a.model")
    same_predictions(hrk.load(tmp_path / "a.model"), updated, points[9:20], 1e-5)
    close(pickle.loads(pickle.dumps(model.posterior(points[:3]))).mean, model.predict(points[:3]).mean)
    with pytest.warns(InputDataWarning, match=r"Row\(s\) 0 of X lie well outside"):
        model.predict(embedded(test[:1] + 9, 4096))
    with pytest.raises(UnsupportedError, match="embedding cannot be frozen"):
        model.freeze()


def test_independent_inputs_are_no_embedding():
    X = normal(24, 400)
    with pytest.warns(InputDataWarning, match="That may be most of the response"):
        hrk.Emulator(X, X[:, :2]).fit()
    with pytest.raises(ValueError, match="4,097 inputs, counting each level of a category, and the limit is 4,096"):
        hrk.Emulator(normal(5, 4097), normal(5))


def test_a_network_in_bfloat16_is_saved(tmp_path):
    def kernel():
        torch.manual_seed(0)
        return FeatureKernel(nn.Linear(2, 3).bfloat16().requires_grad_(False), MaternKernel())

    model = hrk.HRK(design(12), surface(design(12)), kernel=kernel()).fit()
    model.save(tmp_path / "model")
    same_predictions(hrk.load(tmp_path / "model", kernel=kernel()), model, design(4, seed=1))
