# %% [markdown]
# # A first emulator
#
# A damped oscillator swings on the left and rests on the right. Ordinary kriging gives it one variance
# everywhere. HRK learns a scale that falls with the swings, and so asks for runs where they matter.

# %%
import os

from hrk_torch import HRK, Campaign, OrdinaryKriging, load
from hrk_torch.analysis import plot_fit, plot_leave_one_out, rmse
from hrk_torch.designs import latin_hypercube, maxpro
from hrk_torch.problems import Oscillator

BUDGET = 11 if os.environ.get("SMOKE_TEST") else 16
simulator = Oscillator()
X = maxpro(10, simulator.bounds, seed=0)
model = HRK(X, simulator(X)).fit()
print(model)
figure = plot_fit(model)
figure.savefig("first_emulator.png")
figure

# %% [markdown]
# A campaign adds runs one at a time, each where it removes the most variance.

# %%
test = latin_hypercube(500, simulator.bounds, seed=1)
for build in (OrdinaryKriging, HRK):
    campaign = Campaign(simulator.bounds, model=build, seed=0).run(simulator, BUDGET, progress=False)
    print(f"{build.__name__}: RMSE {rmse(campaign.model.predict(test).mean, simulator(test)):.2g}")

# %% [markdown]
# With no test runs to spare, leave-one-out errors check the intervals. One file keeps the data and the fit.

# %%
campaign.model.save("emulator.pt")
plot_leave_one_out(load("emulator.pt"))
