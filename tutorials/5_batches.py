# %% [markdown]
# # Batched fitting
#
# Inputs of shape `batch x n x d` give one model for each member, fitted in the same tensor operations.
# Here each member is another random design, which shows how much the error owes to luck.

# %%
import os

import matplotlib.pyplot as plt
import torch

from hrk_torch import HRK, OrdinaryKriging
from hrk_torch.designs import latin_hypercube
from hrk_torch.problems import Borehole

MEMBERS = 3 if os.environ.get("SMOKE_TEST") else 64
device = "cuda" if torch.cuda.is_available() else "cpu"
problem = Borehole().to(device)
X = torch.stack([latin_hypercube(50, problem.bounds, seed) for seed in range(MEMBERS)])
test = latin_hypercube(500, problem.bounds, seed=1000)

# %% [markdown]
# Points with no batch dimension go to every member. Several columns of Y would be batched in the same way.

# %%
for build in (OrdinaryKriging, HRK):
    mean = build(X, problem(X)[..., None]).fit().predict(test).mean  # members x 500 x 1
    errors = (mean[..., 0] - problem(test)).square().mean(-1).sqrt()
    plt.hist(errors.cpu(), bins=15, alpha=0.6, label=build.__name__)
plt.gca().set(xlabel="RMSE", ylabel="designs")
plt.legend()
plt.savefig("batches.png")
