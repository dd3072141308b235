# %% [markdown]
# # Finding a contour
#
# Where does the response exceed a limit? A contour campaign spends its runs along that boundary.

# %%
import os

import matplotlib.pyplot as plt
import torch
from botorch.test_functions import Branin

from hrk_torch import Campaign

BUDGET, LIMIT = 12 if os.environ.get("SMOKE_TEST") else 35, 50.0
simulator = Branin()
campaign = Campaign(simulator.bounds, goal="contour", threshold=LIMIT, n_initial=10, seed=0)
campaign.run(simulator, BUDGET, progress=False)

# %% [markdown]
# The colour is the probability of exceeding the limit, and the line is the true contour.

# %%
ticks = (torch.linspace(low, high, 100, dtype=torch.float64) for low, high in simulator.bounds.T)
grid = torch.cartesian_prod(*ticks)
plt.colorbar(plt.tripcolor(*grid.T, campaign.exceedance_probability(grid)[:, 0], cmap="Blues", vmin=0, vmax=1))
plt.tricontour(*grid.T, simulator(grid), levels=[LIMIT], colors="k")
plt.plot(*campaign.X[:10].T, "o", color="grey", label="first design")
plt.plot(*campaign.X[10:].T, "C1o", label="chosen")
plt.legend(loc="lower left")
plt.savefig("contours.png")
