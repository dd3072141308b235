# %% [markdown]
# # HRK in a BoTorch optimisation loop
#
# This is BoTorch's usual loop, with `HRK` in place of `SingleTaskGP`.

# %%
import os

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin
from gpytorch.mlls import ExactMarginalLogLikelihood

from hrk_torch import HRK
from hrk_torch.analysis import plot_slice
from hrk_torch.designs import maxpro

STEPS = 2 if os.environ.get("SMOKE_TEST") else 20
torch.manual_seed(0)
problem = Branin(negate=True)  # BoTorch maximises
X = maxpro(8, problem.bounds, seed=0)
Y = problem(X)[:, None]

for _ in range(STEPS):
    model = HRK(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    criterion = qLogExpectedImprovement(model, best_f=Y.max())
    x, _ = optimize_acqf(criterion, problem.bounds, q=1, num_restarts=4, raw_samples=256)
    X, Y = torch.cat([X, x]), torch.cat([Y, problem(x)[:, None]])
print(f"Regret: {problem.optimal_value - Y.max():.2g}")

# %% [markdown]
# The later runs gather at Branin's three optima.

# %%
figure = plot_slice(HRK(X, Y).fit(), problem.bounds)
figure.savefig("botorch_loop.png")
figure
