"""HRK against the stationary model on a network's features."""

from functools import cache

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from sklearn.datasets import load_digits
from torch import nn

from benchmarks.common import benchmark, header, row, sample
from hrk_torch import ALM, HRK, OrdinaryKriging
from hrk_torch.modules import FeatureKernel

MODELS = {"HRK": HRK, "stationary": OrdinaryKriging}


def pretrained(images, targets, loss, outputs, features):
    """Return a frozen CNN's features, after training it with a linear head on other images than those of a task."""
    torch.manual_seed(0)
    side = images.shape[-1] // 2
    layers = nn.Conv2d(1, 8, 3, padding=1), nn.Tanh(), nn.AvgPool2d(2), nn.Flatten(), nn.Linear(8 * side**2, features)
    network = nn.Sequential(*layers, nn.Tanh(), nn.Linear(features, outputs))
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(200):
        optimizer.zero_grad()
        loss(network(images), targets).backward()
        optimizer.step()
    return network[:-1].requires_grad_(False)


@cache
def digits():
    """scikit-learn's handwritten digits (Alpaydin and Kaynak, UCI), with the digit as a number."""
    data = load_digits()
    images, labels = torch.tensor(data.images[:, None] / 16).float(), torch.tensor(data.target)
    network = pretrained(images[:600], labels[:600], nn.functional.cross_entropy, 10, 16)
    return network, images[600:], labels[600:].double()


@cache
def spots():
    """Images of a spot, whose response rings near one position and is nearly flat elsewhere."""
    centres = torch.rand(2600, 2, generator=torch.Generator().manual_seed(0))
    gaps = torch.linspace(-0.2, 1.2, 12) - centres[..., None]
    across, down = (-gaps.square() / 0.08).exp().unbind(-2)
    images = (across[:, :, None] * down[:, None, :])[:, None]
    network = pretrained(images[:600], centres[:600], nn.functional.mse_loss, 2, 8)
    reach = (centres.double() - 0.3).norm(dim=-1)
    return network, images[600:], ((-reach.square() / 0.03).exp() * (25 * reach).cos() + 0.2 * centres[:, 0])[600:]


def two_features(X):
    first, second = (torch.tanh(part.sum(-1) / 1.5) for part in (X - 0.5).split(10, -1))
    return (torch.sin(3 * first) * torch.exp(second) + second**2)[..., None]


def scores(model, X, y):
    """Return the RMSE, the mean log density of a run, and the 95% intervals' coverage of runs."""
    prediction = model.predict(X)
    errors, variance = prediction.mean[:, 0] - y, (prediction.variance + prediction.noise_variance)[:, 0]
    lower, upper = (end[:, 0] for end in prediction.interval(observation_noise=True))
    density = torch.distributions.Normal(0, variance.sqrt()).log_prob(errors)
    return [
        float(part)
        for part in (errors.square().mean().sqrt(), density.mean(), ((lower <= y) & (y <= upper)).double().mean())
    ]


def on_frozen(model, network, X, y):
    return model(X, y, kernel=FeatureKernel(network, MaternKernel())).fit()


def fixed_labels(task, labels):
    def run(model, seed, settings):
        network, X, y = task()
        order = torch.tensor(np.random.default_rng(seed).permutation(len(X)))
        used, unseen = order.tensor_split([settings.pick(labels, 20)])
        return scores(on_frozen(model, network, X[used], y[used]), X[unseen], y[unseen])

    return run


def active_learning(task, first, last):
    def run(model, seed, settings):
        network, X, y = task()
        order = torch.tensor(np.random.default_rng(seed).permutation(len(X)))
        pool, unseen = order.tensor_split(2)
        used, pool = pool.tensor_split([first])
        while len(used) < settings.pick(last, first + 1):
            criterion = ALM(on_frozen(model, network, X[used], y[used]))
            for _ in range(5):
                best = pool[criterion(X[pool, None]).argmax(), None]
                criterion = criterion.after(X[best].flatten(1))
                used, pool = torch.cat([used, best]), pool[pool != best]
        return scores(on_frozen(model, network, X[used], y[used]), X[unseen], y[unseen])

    return run


def trained_network(model, seed, settings):
    X, Y = sample(two_features, 20, settings.pick(200, 30), seed)
    test, truth = sample(two_features, 20, 2000, 9999)
    torch.manual_seed(seed)
    network = nn.Sequential(nn.Linear(20, 8), nn.Tanh(), nn.Linear(8, 2))
    return scores(model(X, Y, kernel=FeatureKernel(network, RBFKernel(ard_num_dims=2))).fit(), test, truth[:, 0])


TASKS = {
    "digits, 150 labels": fixed_labels(digits, 150),
    "spots, 100 labels": fixed_labels(spots, 100),
    "20 inputs through a trained network, 200 runs": trained_network,
    "digits, active from 30 to 100": active_learning(digits, 30, 100),
    "spots, active from 20 to 80": active_learning(spots, 20, 80),
}


@benchmark
def neural_features(settings):
    """Means over ten seeds."""
    header("task", "model", "RMSE", "log score", "coverage")
    for name, task in TASKS.items():
        for label, model in MODELS.items():
            row(name, label, *np.mean([task(model, seed, settings) for seed in settings.seeds()], 0))
