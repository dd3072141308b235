import numpy as np
import pytest
import torch

from hrk_torch import problems
from tests.helpers import close, tensor

# From a separate NumPy implementation, at the fractions 0.2, 0.3, ... of each input's range.
VALUES = {
    "Oscillator": -0.24367123604,
    "Xiong": -0.21479294907,
    "GramacyLee": -0.40529359389,
    "Cantilever": 4.5195347558,
    "OTLCircuit": 5.601966779,
    "Piston": 0.48315670292,
    "DettePepelyshev": 40.600574444,
    "Borehole": 30.809199963,
}


@pytest.mark.parametrize("name", VALUES)
def test_values(name):
    problem = getattr(problems, name)()
    low, high = problem.bounds
    close(problem(low + (2 + torch.arange(problem.dim).double()) / 10 * (high - low)), VALUES[name])


def test_the_noise_of_the_example_with_one_input():
    runs = problems.Boukouvalas(seed=0)(tensor([[0.25]]).expand(20_000, 1))
    close(runs.mean(), 2 * np.sin(np.pi / 16), 0.05)
    close(runs.std(), np.e / 3, 0.02)


def test_the_epidemic_matches_a_simulation_in_continuous_time():
    rng, totals = np.random.default_rng(0), []
    for _ in range(300):
        susceptible, infected = 1500, 20
        while infected:
            infection = rng.exponential(2000 / (0.5 * susceptible * infected)) < rng.exponential(1 / (0.5 * infected))
            susceptible, infected = susceptible - infection, infected + 2 * infection - 1
        totals.append((1500 - susceptible) / 800)
    problem, x = problems.SIR(seed=0), tensor([0.5, 0.1])
    runs = problem(x.expand(20_000, 2))
    close(runs.mean(), np.mean(totals), 0.1)
    close(runs.std(), np.std(totals), 0.2)
    close(problem.evaluate_true(x), runs.mean(), 0.015)
    assert problem(tensor([1.0, 0.0])) == 0


def test_the_sublimation_data():
    X, Y = problems.load_sublimation()
    assert (X.shape, Y.shape, float(Y[0])) == ((1068, 5), (1068, 1), 98.47)
