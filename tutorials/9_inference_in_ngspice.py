# %% [markdown]
# # From a measured curve to a circuit's parameters
#
# A capacitor charges through a coil, a resistor and a diode. We have measured its voltage, and want the parts' values.
# The simulator is ngspice.

# %%
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from hrk_torch import Campaign, Real, analysis

CIRCUIT = """* a capacitor that charges
V1 in 0 PULSE(0 5 0 1u)
D1 in a model1
R1 a b {R}
L1 b out {L}
C1 out 0 {C}
RL out 0 1k
.model model1 D(IS=1e-12 N={ideality})
.control
tran 10u 600u uic
linearize
wrdata voltage.txt v(out)
quit
.endc
.end
"""


def simulator(run):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "circuit.cir").write_text(CIRCUIT.format(**run))
        subprocess.run(["ngspice", "-b", "circuit.cir"], cwd=folder, check=True, capture_output=True)
        return {"voltage": np.loadtxt(Path(folder, "voltage.txt"))[1:, 1]}


space = {"R": Real(60, 200, log=True), "L": Real(1e-3, 5e-3, log=True), "C": Real(5e-7, 2e-6), "ideality": Real(1, 2)}
runs = 16 if os.environ.get("SMOKE_TEST") else 40
campaign = Campaign(space, n_initial=runs, seed=0).run(simulator, runs)

# %% [markdown]
# Here a run that the emulator has not seen stands for the measurement, with noise of 10 mV and a gap.

# %%
truth = {"R": 110, "L": 2.2e-3, "C": 1.1e-6, "ideality": 1.6}
measured = simulator(truth)["voltage"] + 0.01 * np.random.default_rng(0).normal(size=60)
measured[30:36] = np.nan

posterior = analysis.infer(campaign.model, {"voltage": measured}, noise_sd=0.01, seed=0)
print(posterior)

# %% [markdown]
# The curve fixes the time constant `R C` better than either part. The intervals count the emulator's own error, so
# further runs where the posterior lies can narrow them.

# %%
if not os.environ.get("SMOKE_TEST"):
    more = posterior.suggest(8)
    campaign.tell(more, [simulator(run) for run in more])
    posterior = analysis.infer(campaign.model, {"voltage": measured}, noise_sd=0.01, seed=0)
    print(posterior)
analysis.plot_posterior(posterior).savefig("posterior.png")
