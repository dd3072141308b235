# %% [markdown]
# # Emulating ignition in Cantera
#
# How long does a fuel take to ignite? The delay spans decades, the inputs are in their own units, and one is a
# category. Nothing here is rescaled by hand. This needs the `demo` extra.

# %%
import os

import cantera
from scipy import stats

from hrk_torch import Campaign, Categorical, Real, analysis

FIRST, BUDGET = (12, 13) if os.environ.get("SMOKE_TEST") else (24, 50)
gas = cantera.Solution("gri30.yaml")


def ignite(run):
    gas.TP = run["T"], run["p"]
    gas.set_equivalence_ratio(1.0, run["fuel"], "O2:1, N2:3.76")
    reactor = cantera.IdealGasConstPressureReactor(gas, clone=True)
    network = cantera.ReactorNet([reactor])
    while run["T"] + 400 > reactor.T:
        if network.step() > 0.3:
            raise RuntimeError("no ignition within 0.3 s")
    return {"delay": network.time}


# %% [markdown]
# A run that raises has failed. The campaign keeps its message, learns where runs fail, and spends few runs there.

# %%
space = {"T": (950, 1600), "p": Real(1e5, 4e6, log=True), "fuel": Categorical(["CH4", "C2H6"])}
campaign = Campaign(space, n_initial=FIRST, seed=0).run(ignite, BUDGET)
print(campaign.failure_probability({"T": [960, 1300], "p": [1e5, 1e5], "fuel": ["CH4", "CH4"]}))
figure = analysis.plot_slice(campaign, inputs=("T", "p"), at={"fuel": "CH4"})
figure.savefig("ignition.png")
figure

# %% [markdown]
# The report says whether to trust the emulator, and which inputs matter.

# %%
print(analysis.report(campaign, "ignition.html"))

# %% [markdown]
# If the temperature is uncertain, how likely is methane at 20 bar to ignite within a millisecond?

# %%
late = analysis.propagate(campaign.model, {"T": stats.norm(1250, 40), "p": 2e6, "fuel": "CH4"}).exceedance(1e-3)
print(f"{1 - late.value.item():.1%}, or from {1 - late.upper.item():.1%} to {1 - late.lower.item():.1%}")
campaign.model.save("ignition.model")
