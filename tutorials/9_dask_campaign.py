# %% [markdown]
# # A resumable campaign on Dask
#
# Every proposal and result goes into a journal, so the campaign survives a crash. This needs the `dask` extra.

# %%
import os
import time

from dask.distributed import Client

from hrk_torch import Campaign
from hrk_torch.analysis import plot_progress
from hrk_torch.problems import GramacyLee

BUDGET = 24 if os.environ.get("SMOKE_TEST") else 60
problem = GramacyLee()


def simulator(x):
    time.sleep(0.1)
    if x.min() > 3:
        raise RuntimeError("the solver diverged")
    return problem(x)


# %% [markdown]
# These workers are threads on this machine. On a cluster, pass the scheduler's address to `Client`.
# The second pass opens the same journal, and carries on where the first one stopped.

# %%
local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
with Client(n_workers=4, threads_per_worker=1, **local) as client:
    for budget in (BUDGET // 2, BUDGET):
        with Campaign(problem.bounds, path="campaign.jsonl", seed=0) as campaign:
            campaign.run(simulator, budget, executor=client.get_executor(), workers=4, progress=False)
            print(campaign)

# %% [markdown]
# Failed runs keep their messages, and later runs keep away from them.

# %%
print(campaign.failures)
figure = plot_progress(campaign)
figure.savefig("dask_campaign.png")
figure
