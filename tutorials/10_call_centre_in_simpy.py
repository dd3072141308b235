# %% [markdown]
# # A stochastic simulator: a call centre in SimPy
#
# How few agents meet the service target on nine days in ten? One run simulates one day, so every run differs. The
# outputs are a skewed number, a count and a yes or no. This needs `pip install simpy`.

# %%
import os

import numpy as np
import simpy

from hrk_torch import Campaign, Emulator, Integer, Output, Real, analysis, designs

RUNS = 40 if os.environ.get("SMOKE_TEST") else 300
SPACE = {"agents": Integer(4, 14), "calls": Real(60, 110, unit="per hour")}
OUTPUTS = {"wait": Output(low=0, unit="s"), "lost": Output("count"), "met": Output("binary")}


def day(run, seed):
    rng = np.random.default_rng(seed)
    clock = simpy.Environment()
    agents = simpy.Resource(clock, run["agents"])
    waits = []
    lost = []

    def call():
        start = clock.now
        with agents.request() as answered:
            ended = yield answered | clock.timeout(rng.exponential(180))  # a caller's patience
            (waits if answered in ended else lost).append(clock.now - start)
            if answered in ended:
                yield clock.timeout(rng.gamma(2, 120))

    def arrivals():
        while True:
            yield clock.timeout(rng.exponential(3600 / run["calls"]))
            clock.process(call())

    clock.process(arrivals())
    clock.run(8 * 3600)
    in_time = sum(wait <= 20 for wait in waits) / (len(waits) + len(lost))
    return {"wait": np.mean(waits), "lost": len(lost), "met": in_time >= 0.8}


# %% [markdown]
# ## Emulate single days
#
# `mean` is the expected value of a day: for `met`, the probability of meeting the target.

# %%
days = [{"agents": int(agents), "calls": calls} for agents, calls in designs.latin_hypercube(RUNS, SPACE, 0).tolist()]
results = [day(run, seed) for seed, run in enumerate(days)]
model = Emulator(days, results, space=SPACE, noisy=True, outputs=OUTPUTS).fit()

point = {"agents": 8, "calls": 85}
prediction = model.predict([point])
truth = [day(point, RUNS + seed) for seed in range(RUNS)]
for name in OUTPUTS:
    values = np.array([result[name] for result in truth], dtype=float)
    print(f"{name}: mean {prediction[name].mean.item():.3g}, against {values.mean():.3g} in {RUNS} further days")
print("95% of days lose", [end.item() for end in prediction["lost"].interval(observation_noise=True)], "calls")

analysis.plot_slice(model, output="met").savefig("call_centre.png")

# %% [markdown]
# ## The cheapest staffing that works on nine days in ten
#
# `reliability` is the probability with which a day must keep the constraint.

# %%
campaign = Campaign(
    {"agents": Integer(4, 14), "calls": 85},
    goal={"cost": "minimize"},
    constraints={"met": (1, None)},
    reliability=0.9,
    noisy=True,
    seed=0,
)
campaign.run(lambda run, seed: {"cost": 240 * run["agents"], "met": day(run, seed)["met"]}, budget=RUNS)
try:
    print(campaign.best)
except ValueError as error:  # too few days to be sure of any
    print(error)
