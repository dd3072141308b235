"""BoTorch's usual loop on noisy functions, with only the model's class changed."""

from statistics import geometric_mean, mean

import torch
from botorch import test_functions
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.common import benchmark, header, row, timed, unit_box
from hrk_torch import HRK, HetGP

ROUNDS = 8
Q = 4
SEEDS = 24
NOISE = 0.1  # of a function's standard deviation over its box
# None of these was tuned on. Each has the function, and whether its noise grows along the first input.
PROBLEMS = {
    "HolderTable, 2": (test_functions.HolderTable(), False),
    "DixonPrice, 3": (test_functions.DixonPrice(3), True),
    "Powell, 4": (test_functions.Powell(4), False),
    "Griewank, 6": (test_functions.Griewank(6, bounds=[(-300, 600)] * 6), True),
    "Cosine8, 8": (test_functions.Cosine8(), False),
}


def loop(model_class, function, noise_grows, seed, rounds):
    """Return the regret of the run that the last model believes best. The start and the noise follow the seed alone."""
    d = function.dim

    def regret(U):
        return (function.evaluate_true(torch.lerp(*function.bounds, U)) - function.optimal_value).abs()

    def fitted(X):
        sd = usual_sd * (0.2 + 3 * X[:, 0] ** 2 if noise_grows else 1)
        model = model_class(X, (sd * noise[: len(X)] - regret(X))[:, None])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    usual_sd = NOISE * regret(torch.quasirandom.SobolEngine(d, True, 0).draw(4096, dtype=torch.float64)).std()
    torch.manual_seed(seed)
    X = torch.quasirandom.SobolEngine(d, True, seed).draw(2 * d + 8, dtype=torch.float64)
    noise = torch.randn(len(X) + rounds * Q, dtype=torch.float64)
    for _ in range(rounds):
        sampler = SobolQMCNormalSampler(torch.Size([64]), seed=seed)
        criterion = qLogNoisyExpectedImprovement(fitted(X), X, sampler=sampler)
        options = {"maxiter": 30, "sample_around_best": True}
        new, _ = optimize_acqf(criterion, unit_box(d), Q, 2, 64, options, retry_on_optimization_warning=False)
        X = torch.cat([X, new])
    return float(regret(X)[fitted(X).posterior(X).mean.argmax()])


@benchmark
def noisy_loops(settings):
    """Mean regret over SingleTaskGP's, after eight rounds of four runs by qLogNoisyExpectedImprovement."""

    def mean_regret(model_class, problem):
        return mean(loop(model_class, *problem, seed, settings.pick(ROUNDS, 1)) for seed in settings.seeds(SEEDS))

    header("function, inputs", "HRK", "its time over SingleTaskGP's", "HetGP, where the noise varies")
    ratios = []
    for name, problem in list(PROBLEMS.items())[settings.pick(slice(None), slice(1, 2))]:
        theirs, their_time = timed(mean_regret, SingleTaskGP, problem)
        ours, our_time = timed(mean_regret, HRK, problem)
        ratios.append(ours / theirs)
        row(name, ratios[-1], our_time / their_time, mean_regret(HetGP, problem) / theirs if problem[1] else "")
    row("geometric mean", geometric_mean(ratios), "", "")
