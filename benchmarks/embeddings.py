"""Real embeddings and fingerprints, against GPs with one lengthscale or the Tanimoto kernel.

`--data FOLDER` has a file NAME.npz for each table, with the arrays X and y. Without it, a made-up table stands in.
"""

from statistics import geometric_mean, mean

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.common import benchmark, header, row, timed
from hrk_torch import HRK, Campaign, Emulator
from hrk_torch.modules import TanimotoKernel

PROBABILITIES = torch.arange(0.025, 1, 0.05, dtype=torch.float64)
POOL = 1_000
FIRST_RUNS = 10  # of the peer, which are drawn at random
BUDGET = 60
BEST = 0.05  # of the pool


def tables(settings):
    paths = [] if settings.data is None else sorted(settings.data.glob("*.npz"))
    for path in paths:
        with np.load(path) as data:
            yield path.stem, *(torch.tensor(data[name], dtype=torch.float64) for name in "Xy")
    if not paths:
        X = (torch.rand(400, 320) < 0.1).double()
        yield "made-up bits", X, X @ torch.randn(320).double() + torch.randn(400)


def peer(kernel, X, y):
    model = SingleTaskGP(X, y[:, None], covar_module=ScaleKernel(kernel))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


@torch.no_grad()
def peers_quantiles(model, points):
    posterior = model.posterior(points, observation_noise=True)
    return posterior.mean + posterior.variance.sqrt() * torch.special.ndtri(PROBABILITIES)


def matern(X, y, points):
    kernel = MaternKernel()
    kernel.lengthscale = torch.pdist(X).median()
    return peers_quantiles(peer(kernel, X, y), points)


def tanimoto(X, y, points):
    return peers_quantiles(peer(TanimotoKernel(), X, y), points)


def ours(model_class):
    def predict(X, y, points):
        prediction = model_class(X, y).fit().predict(points)
        return torch.cat([prediction.quantile(p, observation_noise=True) for p in PROBABILITIES.tolist()], -1)

    return predict


def scores(predict, X, y, labels, seed):
    """Return the CRPS of up to 300 other rows, their 95% intervals' coverage, and the seconds."""
    order = torch.tensor(np.random.default_rng([labels, seed]).permutation(len(y)))
    train, test = order[:labels], order[labels:][-300:]
    quantiles, seconds = timed(predict, X[train], y[train], X[test])
    gap = y[test, None] - quantiles
    crps = 2 * torch.maximum(PROBABILITIES * gap, (PROBABILITIES - 1) * gap).mean()
    return float(crps), float(((gap[:, 0] >= 0) & (gap[:, -1] <= 0)).double().mean()), seconds


@benchmark
def embeddings(settings):
    """CRPS and time over those of a Matern kernel with one lengthscale, at 50, 100 and 300 labels."""
    models = {"Matern": matern, "Tanimoto": tanimoto, "HRK": ours(HRK), "Emulator": ours(Emulator)}
    cases = [(labels, seed) for labels in settings.pick((50, 100, 300), (30,)) for seed in settings.seeds(2)]
    every = list(tables(settings))
    results = {
        name: np.array([[scores(predict, X, y, *case) for case in cases] for _, X, y in every])
        for name, predict in models.items()
    }
    header("model", "CRPS", "on the worst table", "95% coverage", "time")
    for name, own in results.items():
        ratios = [*map(geometric_mean, own[..., 0] / results["Matern"][..., 0])]
        time = own[..., 2].sum() / results["Matern"][..., 2].sum()
        row(name, geometric_mean(ratios), max(ratios), own[..., 1].mean(), time)


def campaigns_labels(X, y, budget, seed):
    campaign = Campaign(candidates=X, goal="maximize", seed=seed)
    campaign.run(lambda x: float(y[(x == X).all(-1)][0]), budget, progress=False)
    return campaign.Y[:, 0]


def peers_labels(X, y, budget, seed):
    used = torch.tensor(np.random.default_rng(seed).permutation(len(y))[:FIRST_RUNS])
    while len(used) < budget:
        criterion = LogExpectedImprovement(peer(TanimotoKernel(), X[used], y[used]), y[used].max())
        with torch.no_grad():
            values = torch.cat([criterion(part[:, None]) for part in X.split(100)])
        used = torch.cat([used, values.index_fill(0, used, -torch.inf).argmax()[None]])
    return y[used]


@benchmark
def pools(settings):
    """How many of the best 5% of 1,000 rows of the largest table are found in 60 runs, over ten seeds."""
    name, X, y = max(tables(settings), key=lambda table: len(table[2]))
    header("table", "method", "found", "least", "seconds")
    for label, search in {"Campaign": campaigns_labels, "Tanimoto GP": peers_labels}.items():
        found = []
        for seed in settings.seeds():
            pool = torch.tensor(np.random.default_rng([seed, 1]).permutation(len(y))[: settings.pick(POOL, 60)])
            labels, seconds = timed(search, X[pool], y[pool], settings.pick(BUDGET, FIRST_RUNS + 1), seed)
            found.append((int((labels >= y[pool].quantile(1 - BEST)).sum()), seconds))
        counts, times = zip(*found, strict=True)
        row(name, label, float(mean(counts)), min(counts), mean(times))
