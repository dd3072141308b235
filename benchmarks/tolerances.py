"""A filter with toleranced parts in ngspice, designed by a campaign and by brute force."""

import re
import shutil
import subprocess

import numpy as np
from scipy import stats

from benchmarks.common import benchmark, header, row
from hrk_torch import Campaign, Real

TOLERANCE = 0.04
LOAD = stats.lognorm(0.1, scale=50)
SPACE = {
    "L": Real(1e-3, 2e-2, log=True, relative_scatter=TOLERANCE),
    "C": Real(3e-7, 1e-5, log=True, relative_scatter=TOLERANCE),
    "load": LOAD,
}
LIMITS = {"passed": (-0.6, None), "stopped": (None, -30)}  # in decibels, at 1 kHz and at 10 kHz
RELIABILITY = 0.99
CIRCUIT = """* filter
V1 in 0 AC 1
R1 in coil 3
L1 coil out {L}
C1 out 0 {C}
RL out 0 {load}
.control
ac lin 10 1k 10k
meas ac passed find vdb(out) at=1k
meas ac stopped find vdb(out) at=10k
quit
.endc
.end
"""


def price(L, C):
    return 1e2 * L + 1e6 * C


def simulate(run):
    text = subprocess.run(["ngspice", "-b"], input=CIRCUIT.format(**run), capture_output=True, text=True).stdout
    gains = {name: float(re.search(rf"^{name} *= *(\S+)", text, re.MULTILINE)[1]) for name in LIMITS}
    return gains | {"price": price(run["L"], run["C"])}


def risks(L, C, draws):
    """Return a nominal design's two probabilities of failure, from the circuit's transfer function."""
    L, C, load = L * (1 + TOLERANCE * draws[0]), C * (1 + TOLERANCE * draws[1]), LOAD.ppf(stats.norm.cdf(draws[2]))
    s = 2j * np.pi * np.array([[1e3], [1e4]])
    passed, stopped = -20 * np.log10(np.abs(1 + (3 + s * L) * (s * C + 1 / load)))
    return np.mean(passed < LIMITS["passed"][0]), np.mean(stopped > LIMITS["stopped"][1])


def brute_force(draws, count):
    """Return the least price on ever finer grids."""
    low, high = np.log([[SPACE[name].low for name in "LC"], [SPACE[name].high for name in "LC"]])
    for _ in range(4):
        grid = np.stack(np.meshgrid(*np.linspace(low, high, count).T), -1).reshape(-1, 2)
        by_price = sorted(np.exp(grid), key=lambda design: price(*design))
        best = next(design for design in by_price if max(risks(*design, draws)) <= 1 - RELIABILITY)
        low, high = np.log(best) + np.outer([-1, 1], (high - low) / 6)
    return price(*best)


@benchmark
def tolerances(settings):
    """The cheapest LC filter that keeps two limits with a probability of 0.99 each, from 30 runs of ngspice."""
    if settings.quick or shutil.which("ngspice") is None:
        print("Skipped: it needs ngspice, and has no quick form.")
        return
    draws = stats.norm.ppf(stats.qmc.Sobol(3, seed=0).random_base2(14)).T
    least = brute_force(draws, 25)
    header("seed", "price / brute force's", "risk of passing too little", "of stopping too little")
    for seed in settings.seeds(3):
        campaign = Campaign(SPACE, goal="minimize", constraints=LIMITS, reliability=RELIABILITY, seed=seed)
        design = campaign.run(simulate, 30, progress=False).best[0]
        row(seed, f"{price(**design) / least:.4f}", *map(float, risks(**design, draws=draws)))
