# %% [markdown]
# # A noisy simulator, with replication and lookahead
#
# This simulator's noise is seven times larger on the left than on the right. Replicates separate the noise from
# the signal, and cost the model almost nothing.

# %%
import os

import torch

from hrk_torch import IMSPE, HetGP, optimize_with_lookahead
from hrk_torch.acquisition import adapt_horizon
from hrk_torch.analysis import plot_fit
from hrk_torch.problems import Boukouvalas

STEPS = 3 if os.environ.get("SMOKE_TEST") else 100
simulator = Boukouvalas(seed=0)
X = torch.linspace(0, 1, 10, dtype=torch.float64).repeat(2)[:, None]
model = HetGP(X, simulator(X)).fit()

# %% [markdown]
# Each step looks a few runs ahead to decide between a new site and a replicate. Conditioning adds the run
# at the same parameters, and every fifth step fits them again.

# %%
replicates = 0
for step in range(1, STEPS + 1):
    horizon = adapt_horizon(model, simulator.bounds, seed=step)
    choice = optimize_with_lookahead(IMSPE(model, simulator.bounds), simulator.bounds, horizon, seed=step)
    replicates += choice.is_replicate
    updated = model.condition_on_observations(choice.X, simulator(choice.X))
    model = updated if step % 5 else updated.fit(warm_start=model)
print(f"{replicates} of {STEPS} runs were replicates.\n{model}")

# %% [markdown]
# `Campaign(bounds, noisy=True)` runs such a loop for you.

# %%
figure = plot_fit(model)
figure.savefig("noisy_simulator.png")
figure
