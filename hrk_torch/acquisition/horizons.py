"""Rules that tune the lookahead's horizon as the design grows (Binois and Gramacy 2021, section 4.1)."""

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.acquisition.belief import belief_of
from hrk_torch.acquisition.integration import IntegrationRegion
from hrk_torch.core.numerics.geometry import Seed
from hrk_torch.core.numerics.linalg import diagonal
from hrk_torch.inputs.arrays.checks import Array, check_count


def target_horizon(model: Model, horizon: int, was_replicate: bool, ratio: float) -> int:
    """Return the next horizon under the *target* rule, which steers the ratio of sites to runs.

    Args:
        model: The model, with the latest run.
        horizon: The horizon with which that run was chosen.
        was_replicate: Whether it was a replicate.
        ratio: The wanted number of distinct sites per run, between 0 and 1.
    """
    check_count(horizon, "horizon", -1)
    if not 0 < ratio <= 1:
        raise ValueError(f"ratio={ratio!r} is not allowed. Pass the wanted sites per run, between 0 and 1.")
    counts = belief_of(model).counts
    present = len(counts) / int(counts.sum())
    if present > ratio and not was_replicate:
        return horizon + 1
    return max(horizon - 1, -1) if present < ratio and was_replicate else horizon


@torch.no_grad()
def allocate_replicates(model: Model, bounds: Array, total: int | None = None) -> Tensor:
    """Share `total` runs among the existing sites so as to minimise IMSPE (Ankenman, Nelson and Staum 2010).

    A site's share is proportional to its noise standard deviation times the root mean square, over the
    bounds, of its kriging weight. The default total is the number of runs so far.

    Returns:
        Whole numbers that sum to `total`, one for each site in order of first appearance.
    """
    belief = belief_of(model)
    process = belief.process
    total = int(belief.counts.sum()) if total is None else total
    check_count(total, "total")
    if not belief.is_noisy or process.sites.y.dim() != 1:
        raise ValueError(
            'Replicates need one model with noise. Pass noise="constant" or noise="varying", and no batch.'
        )
    integral = IntegrationRegion(belief, bounds, None, None).integral(process)
    sites = process.project(process.sites.X)
    features = integral.features(sites)
    # A site's kriging weight at u is its posterior covariance with u, over the variance of its mean.
    mean_noise = process.sites.variance + process.prior.jitter * sites.prior_variance
    shares = (process.noise(sites.X) * diagonal(integral.gram(features, features)).clamp_min(0)).sqrt() / mean_noise
    exact = total * shares / shares.sum()
    counts = exact.floor().long()
    counts[(exact - counts).topk(total - int(counts.sum())).indices] += 1
    return counts


def adapt_horizon(model: Model, bounds: Array, seed: Seed = None) -> int:
    """Return the next horizon under the *adapt* rule: how far a random site falls short of its best allocation."""
    shortfall = (allocate_replicates(model, bounds) - belief_of(model).counts).clamp_min(0)
    return int(shortfall[int(np.random.default_rng(seed).integers(len(shortfall)))])
