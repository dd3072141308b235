"""Noise whose variance differs between the levels of a fidelity, and may be nothing at some."""

from dataclasses import replace

import torch
from torch import Tensor

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.regression import Regression
from hrk_torch.core.fitting.search import NewtonSearch, Optimum, RatioSearch
from hrk_torch.core.fitting.specification import Solver
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.noise.constant import ConstantNoise
from hrk_torch.core.noise.shaped import ShapedNoise
from hrk_torch.core.noise.varying import Latent
from hrk_torch.core.numerics.batches import all_members
from hrk_torch.core.numerics.linalg import matvec
from hrk_torch.core.runs import Runs, Sites
from hrk_torch.core.trends import constant
from hrk_torch.core.tuning import NOISE

LOG_RELATIVES = (0.0, -1.0, -2.0, -3.0, -4.5, -6.0, -9.0, -12.0, -18.0)  # of a level's variance, below the greatest
ROUNDS = 2
APART = 1e-2  # the latent's lengthscale between levels, at which they have no correlation
EVERYWHERE = 1e8  # and that in the other inputs


class _LevelSearch:
    """Seeks the `batch x L` log relative variances, given the `batch x n x L` indicators of the sites' levels."""

    def __init__(self, sites: Sites, is_at: Tensor) -> None:
        self.sites = sites
        self.is_at = is_at

    def regression(self, logs: Tensor) -> Regression:
        diagonal = ConstantNoise().diagonal(self.sites, matvec(self.is_at, logs).exp())
        return Regression(self.sites.X, self.sites.y, constant(self.sites.X), diagonal)

    def loss(self, deviance: Deviance, logs: Tensor) -> Tensor:
        """Add the replicates' share of the determinant, which the deviance takes for a constant."""
        replicates = 1 / self.sites.variance - 1
        return (deviance.loss + (replicates * matvec(self.is_at, logs)).sum(-1)).nan_to_num(torch.inf)

    def improved(self, logs: Tensor, optimum: Optimum) -> Tensor:
        """Move each level's variance in turn to the likeliest, holding the kernel."""
        search = RatioSearch(optimum)
        for level in range(logs.shape[-1]):
            trials = logs.repeat(len(LOG_RELATIVES), 1, 1)
            trials[..., level] = logs.new_tensor(LOG_RELATIVES)[:, None]
            trials = trials - trials.amax(-1, keepdim=True)
            losses = torch.stack([self.loss(search(self.regression(one), None).deviance, one) for one in trials])
            logs = trials[losses.argmin(0), all_members(logs)]
        return logs


def find_level_noise(runs: Runs, is_noisy: Tensor, is_declared: bool, solver: Solver) -> ShapedNoise | None:
    """Return the noise of a flat batch, if it differs between the levels in any of the members that are noisy."""
    fidelity = runs.layout.fidelity
    if not fidelity or not is_noisy.any():
        return None
    columns = runs.X[..., list(fidelity)]
    levels = columns.flatten(0, 1).unique(dim=0)
    is_at = (columns[:, :, None] == levels).all(-1).to(columns)
    some = solver.anchors(runs.X)
    search = _LevelSearch(runs.at(some).merge(), is_at if some is None else is_at[:, some])
    kernel_search = NewtonSearch(Family(CORRELATIONS["blend"]))
    logs = runs.y.new_zeros(len(runs.y), len(levels))
    optimum = kernel_search(search.regression(logs), None)
    alike = search.loss(optimum.deviance, logs)
    for _ in range(ROUNDS):
        logs = search.improved(logs, optimum)
        optimum = replace(kernel_search, earlier=optimum.start)(search.regression(logs), None)
    differs = is_noisy & (search.loss(optimum.deviance, logs) < alike - NOISE.evidence * (len(levels) - 1))
    if not differs.any():
        return None
    logs = logs * differs[:, None]
    sites = runs.X.new_zeros(len(logs), len(levels), runs.X.shape[-1])
    sites[..., list(fidelity)] = levels
    lengthscale = torch.full_like(sites[:, 0], EVERYWHERE)
    lengthscale[:, list(fidelity)] = APART
    latent = Latent(sites, logs, torch.zeros_like(logs), lengthscale, torch.zeros_like(logs[:, 0]))
    return ShapedNoise(is_declared=is_declared, latent=latent, relative=matvec(is_at, logs).exp())
