"""The time of fitting, and of a campaign's step."""

from functools import partial
from statistics import median

import torch
from botorch.acquisition import PosteriorStandardDeviation
from botorch.optim import optimize_acqf

from benchmarks import peers
from benchmarks.common import (
    benchmark,
    header,
    on_unit_cube,
    row,
    sample,
    single_task_gp,
    timed,
    unit_box,
)
from hrk_torch import HRK, Campaign
from hrk_torch.analysis import rmse
from hrk_torch.problems import Borehole, GramacyLee, Oscillator

borehole = on_unit_cube(Borehole())


@benchmark
def fit_time(settings):
    """Building and fitting on the borehole function; medians over designs."""
    test, truth = sample(borehole, 8, 2000, 9999)
    header("n", "model", "designs", "seconds", "time / HRK's", "Cholesky factorisations", "RMSE")
    hrk = partial(peers.hrk, device=settings.device)
    for fit in (hrk, peers.botorch, peers.libkriging):  # the first call of each pays for imports
        fit(*sample(borehole, 8, 20, 0))
    for n, designs in settings.pick({100: 9, 500: 5, 1000: 5}, {20: 1}).items():
        matrix = torch.eye(n, dtype=torch.float64) + 1
        cholesky = timed(torch.linalg.cholesky, matrix, repeats=21)[1]
        fits = {"HRK": hrk, "pylibkriging": peers.libkriging, "SingleTaskGP": peers.botorch, "SMT": peers.smt}
        limits = {"SingleTaskGP": 3 if n <= 100 else 1, "SMT": 1 if n <= 100 else 0}  # they take minutes
        results = {name: [] for name in fits if limits.get(name, designs)}
        for seed in range(designs):
            for name, outcomes in results.items():
                if seed < limits.get(name, designs):
                    mean, seconds = timed(fits[name], *sample(borehole, 8, n, seed))
                    outcomes.append((seconds, rmse(mean(test), truth)))
        ours = median(seconds for seconds, _ in results["HRK"])
        for name, outcomes in results.items():
            seconds, error = map(median, zip(*outcomes, strict=True))
            row(n, name, len(outcomes), seconds, seconds / ours, round(seconds / cholesky), error)


@benchmark
def deep_gp_time(settings):
    """HRK against a two-layer deep GP at n = 100."""
    if settings.deep_gp is None:
        print("Skipped: pass --deep-gp PYTHON, as `make bench` does.")
        return
    header("function", "HRK seconds", "deep GP seconds", "ratio", "HRK RMSE", "deep GP RMSE")
    for problem in (Borehole(), Oscillator()):  # the paper times both models on the second
        function, d = on_unit_cube(problem), problem.dim
        (X, Y), (test, truth) = sample(function, d, settings.pick(100, 15), 0), sample(function, d, 500, 9999)
        mean, ours = timed(peers.hrk, X, Y, repeats=9)
        theirs, deep_mean = peers.deep_gp(settings, X, Y, test)
        row(type(problem).__name__, ours, theirs, round(theirs / ours), rmse(mean(test), truth), rmse(deep_mean, truth))


@benchmark
def campaign_step(settings):
    """A warm step of a campaign at n = 100, d = 8, against BoTorch's stock loop."""
    X, Y = sample(borehole, 8, settings.pick(98, 20), 0)
    campaign = Campaign(unit_box(8), n_initial=len(X), seed=0)
    campaign.tell(X, Y)
    campaign.run(borehole, len(X) + 1, progress=False)

    def ours():
        x = campaign.ask()
        campaign.tell(x, borehole(x))

    def stock():
        criterion = PosteriorStandardDeviation(single_task_gp(campaign.X, campaign.Y))
        optimize_acqf(criterion, unit_box(8), q=1, num_restarts=8, raw_samples=256)

    times = [(timed(ours)[1], timed(stock)[1]) for _ in range(settings.pick(7, 1))]
    ours_time, stock_time = map(median, zip(*times, strict=True))
    header("Campaign seconds", "stock seconds", "ratio")
    row(ours_time, stock_time, stock_time / ours_time)


@benchmark
def batches(settings):
    """Fitting 128 models of n = 50 together, and in a loop."""
    header("function", "batch seconds", "loop seconds", "ratio")
    for problem in (GramacyLee(), Borehole()):
        data = [sample(on_unit_cube(problem), problem.dim, 50, seed) for seed in range(settings.pick(128, 3))]
        data = [(X.to(settings.device), Y.to(settings.device)) for X, Y in data]
        together = timed(lambda X, Y: HRK(X, Y).fit(), *map(torch.stack, zip(*data, strict=True)), repeats=3)[1]
        apart = timed(lambda data: [HRK(X, Y).fit() for X, Y in data], data)[1]
        row(type(problem).__name__, together, apart, apart / together)
