# %% [markdown]
# # Tuning an amplifier in ngspice
#
# Which resistors and which transistor give the most gain on 3 mW? The folder `amplifier` has the netlist, with a
# `{{name}}` for each input, and a study file. This needs ngspice and the `dask` extra.

# %%
import os
import shutil
from pathlib import Path

from dask.distributed import Client

from hrk_torch import analysis, run_study

here = Path(__file__).parent if "__file__" in globals() else Path()
study = shutil.copytree(here / "amplifier", Path("my-amplifier"), dirs_exist_ok=True) / "study.toml"
if os.environ.get("SMOKE_TEST"):
    study.write_text(study.read_text().replace("budget = 50", "budget = 15"))
print(study.read_text())

# %% [markdown]
# `hrk-torch run my-amplifier/study.toml --workers 2` would do the same. These Dask workers are threads on this machine:
# on a cluster, pass its scheduler's address to `Client`. If the study is stopped, running it again resumes it.

# %%
local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
with Client(n_workers=2, threads_per_worker=1, **local) as client:
    campaign = run_study(study, executor=client.get_executor(), workers=2)
print(campaign.best)

# %% [markdown]
# Runs with more gain than the best one drew too much power. `my-amplifier/study-results` has a table of them all.

# %%
figure = analysis.plot_progress(campaign)
figure.savefig("amplifier.png")
figure
