"""Criteria and lookahead: their speed, and how well campaigns do with them."""

from functools import partial
from statistics import mean, median

import gpytorch
import numpy as np
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.test_functions import Branin
from hetgpy.IMSE import IMSPE_optim

import hrk_torch
from benchmarks.common import benchmark, header, on_unit_cube, row, sample, single_task_gp, timed, unit_box
from benchmarks.noisy import expected_score, hetgpy_fit, sir_runs
from hrk_torch import HRK, IMSPE, Campaign, HetGP, optimize_with_lookahead
from hrk_torch.analysis import rmse
from hrk_torch.designs import latin_hypercube
from hrk_torch.problems import Borehole, Boukouvalas


def _lookahead_scores(kernel, budget, seed):
    problem, X, model = Boukouvalas(seed), torch.linspace(0, 1, 10, dtype=torch.float64)[:, None], None
    y = problem(X)
    while True:
        model = HetGP(X, y, kernel=kernel).fit(model if len(X) % 25 else None)
        if len(X) == budget:
            break
        x = optimize_with_lookahead(IMSPE(model, problem.bounds), problem.bounds, 5, seed=len(X)).X
        X, y = torch.cat([X, x]), torch.cat([y, problem(x)])
    grid = torch.linspace(0, 1, 1000, dtype=torch.float64)[:, None]
    prediction, truth = model.predict(grid), problem.evaluate_true(grid)
    score = expected_score(prediction, truth, problem.noise_sd(grid))
    return rmse(prediction.mean, truth), score, float(len(X.unique()))


@benchmark
def lookahead_design(settings):
    """The hetGP paper's example with one input: from 10 to 150 runs at horizon 5; medians over seeds."""
    header("kernel", "RMSE", "expected score", "distinct sites")
    for name, kernel in (("the default", None), ("Gaussian, as in the paper", "gaussian")):
        results = [_lookahead_scores(kernel, settings.pick(150, 12), seed) for seed in settings.seeds()]
        row(name, *map(median, zip(*results, strict=True)))


@benchmark
def criterion_time(settings):
    """IMSPE's value and gradient at 64 candidates (n = 100, d = 8, 512 nodes), and a step of lookahead."""
    X, Y = sample(on_unit_cube(Borehole()), 8, settings.pick(100, 15), 0)
    model, nodes = single_task_gp(X, Y), latin_hypercube(settings.pick(512, 32), unit_box(8), 1)
    candidates = latin_hypercube(64, unit_box(8), 2)[:, None].requires_grad_()

    def value_and_gradient(criterion):
        return torch.autograd.grad(criterion(candidates).sum(), candidates)

    ours = timed(value_and_gradient, IMSPE(model, points=nodes), repeats=21)[1]
    with gpytorch.settings.detach_test_caches(False):  # without this its gradients are wrong
        stock = qNegIntegratedPosteriorVariance(model, nodes)
        theirs = timed(lambda: (model._clear_cache(), value_and_gradient(stock)), repeats=3)[1]
    header("task", "our seconds", "peer", "its seconds", "ratio")
    row("IMSPE on a SingleTaskGP", ours, "qNegIntegratedPosteriorVariance", theirs, theirs / ours)

    def step_times(seed):
        (X, Y), box, horizon = sir_runs(settings.pick(100, 12), 10, seed), unit_box(2), settings.pick(5, 1)
        model, peer = HetGP(X, Y, kernel="matern52_product").fit(), hetgpy_fit(X, Y)
        steps = lambda: optimize_with_lookahead(IMSPE(model, box), box, horizon), lambda: IMSPE_optim(peer, h=horizon)
        return [timed(step, repeats=3)[1] for step in steps]

    ours, theirs = map(median, zip(*map(step_times, settings.seeds(9)), strict=True))
    row("horizon 5, 100 sites", ours, "hetGPy", theirs, theirs / ours)


def _noisy(function, sd, seed):
    rng = np.random.default_rng(seed)
    return lambda X: (values := function(X)) + sd * torch.tensor(rng.standard_normal(values.shape))


@benchmark
def campaigns(settings):
    """Campaigns on Branin: its minimum from 40 runs, and the share of the box put on the wrong side of 50."""
    problem, box = Branin(), unit_box(2)
    function = on_unit_cube(problem)
    campaigns = (Campaign(box, goal="minimize", seed=seed) for seed in settings.seeds())
    regrets = [
        c.run(function, settings.pick(40, 21), progress=False).best[1] - problem.optimal_value for c in campaigns
    ]
    print(f"\nRegret: median {median(regrets):.1e}, largest {max(regrets):.1e}")

    test, truth = sample(function, 2, 20_000, 9999)
    names = "MaxContourUncertainty", "ContourSUR", "MaxEmpiricalError", "TargetedMSE"
    criteria = {name: partial(getattr(hrk_torch, name), threshold=50.0) for name in names}
    criteria["IntegratedContourUncertainty"] = partial(
        hrk_torch.IntegratedContourUncertainty, threshold=50.0, bounds=box
    )

    def wrong(name, sd, budget, seed):
        simulator = _noisy(function, sd, seed)
        if name in criteria:
            campaign = Campaign(box, goal="contour", threshold=50, noisy=sd > 0, acquisition=criteria[name], seed=seed)
            model = campaign.run(simulator, budget, progress=False).model
        else:
            model = (HetGP if sd else HRK)(*sample(simulator, 2, budget, seed)).fit()
        return float(((model.predict(test).mean > 50) != (truth > 50)).double().mean())

    header("design", "exact, 30 runs", "noise sd 5, 50 runs")
    for name in ("Latin hypercube", *criteria):
        cases = settings.pick([(0.0, 30), (5.0, 50)], [(0.0, 21), (5.0, 21)])
        row(name, *(mean(wrong(name, *case, seed) for seed in settings.seeds(5)) for case in cases))
