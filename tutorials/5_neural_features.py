# %% [markdown]
# # Neural features
#
# This function has 20 inputs but depends on two features of them. Lengthscales cannot find such directions,
# and a small network can.

# %%
import os

import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import RBFKernel
from torch import nn

from hrk_torch import HRK
from hrk_torch.analysis import rmse
from hrk_torch.designs import latin_hypercube
from hrk_torch.modules import FeatureKernel

RUNS = 25 if os.environ.get("SMOKE_TEST") else 200


def simulator(X):
    first, second = (torch.tanh(part.sum(-1) / 1.5) for part in (X - 0.5).split(10, -1))
    return torch.sin(3 * first) * torch.exp(second) + second**2


bounds = [[0] * 20, [1] * 20]
X, test = latin_hypercube(RUNS, bounds, seed=0), latin_hypercube(500, bounds, seed=1)

# %% [markdown]
# `fit` trains the network, then the lengthscales and the weights. To use a pretrained network as it is,
# call `network.requires_grad_(False)`, and pass `input_transform=None` if it expects raw inputs.

# %%
torch.manual_seed(0)
network = nn.Sequential(nn.Linear(20, 8), nn.Tanh(), nn.Linear(8, 2))
kernels = {"plain HRK": "blend", "HRK on features": FeatureKernel(network, RBFKernel(ard_num_dims=2))}
for name, kernel in kernels.items():
    mean = HRK(X, simulator(X), kernel=kernel).fit().predict(test).mean
    plt.plot(simulator(test), mean, ".", label=f"{name}: RMSE {rmse(mean, simulator(test)):.2g}")
plt.gca().set(xlabel="true", ylabel="predicted")
plt.legend()
plt.savefig("neural_features.png")
