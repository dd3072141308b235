# %% [markdown]
# # The modules in your own ExactGP
#
# `RationalKernel` wraps any correlation kernel. Its weights are ordinary parameters, which Adam can train.

# %%
import os

import gpytorch
import matplotlib.pyplot as plt
import torch

from hrk_torch.modules import RationalKernel, RationalMean
from hrk_torch.problems import Oscillator

STEPS = 5 if os.environ.get("SMOKE_TEST") else 400
X = torch.linspace(0, 1, 15, dtype=torch.float64)[:, None]
y = Oscillator()(X)


class RationalGP(gpytorch.models.ExactGP):
    def __init__(self, X, y, likelihood):
        super().__init__(X, y, likelihood)
        self.mean_module = RationalMean()
        self.covar_module = RationalKernel(gpytorch.kernels.MaternKernel(), anchors=X)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


model = RationalGP(X, y, gpytorch.likelihoods.GaussianLikelihood()).double()
model.covar_module.base_kernel.lengthscale = 0.1
model.likelihood.noise = 2e-4
model.mean_module.estimate(model.covar_module, X, y)  # optional: a start in closed form

# %%
mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
for _ in range(STEPS):
    optimizer.zero_grad()
    (-mll(model(X), y)).backward()
    optimizer.step()

# %% [markdown]
# The band narrows to the right, where the scale is small.

# %%
grid = torch.linspace(0, 1, 200, dtype=torch.float64)
with torch.no_grad():
    posterior = model.eval()(grid)
    plt.fill_between(grid, *posterior.confidence_region(), alpha=0.3)
    plt.plot(grid, posterior.mean, X, y, "k.")
plt.savefig("own_exact_gp.png")
