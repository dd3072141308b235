"""Simulators whose noise changes with the inputs (Binois and Gramacy 2021)."""

import math
import os
from abc import abstractmethod
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hrk_torch.problems.deterministic import Problem


class NoisyProblem(Problem):
    """Calling it makes one random run at each point, and `evaluate_true` gives their mean.

    Args:
        seed: The seed of the problem's own random numbers.
        negate: Whether to change the sign of the runs.
    """

    def __init__(self, seed: int | None = None, negate: bool = False) -> None:
        super().__init__(negate=negate)
        self.rng = np.random.default_rng(seed)
        self._pid = os.getpid()
        self._own_seed = [seed] if isinstance(seed, int) else []

    def __getstate__(self) -> dict[str, Any]:
        """Give each copy a stream of its own: an executor sends a new one with every run."""
        return {**self.__dict__, "rng": self.rng.spawn(1)[0], "_pid": None}

    @abstractmethod
    def _run(self, X: Tensor, mean: Tensor, rng: np.random.Generator) -> Tensor: ...

    def forward(self, X: Tensor, noise: bool = True, seed: int | None = None) -> Tensor:
        """Make the runs. With a `seed`, they depend on that and on the problem's own alone."""
        if self._pid not in (None, os.getpid()):  # a forked worker has the same state as its siblings
            self.rng = np.random.default_rng([int(self.rng.integers(2**62)), os.getpid()])
        self._pid = os.getpid()
        mean = self.evaluate_true(X)
        rng = self.rng if seed is None else np.random.default_rng([seed, *self._own_seed])
        value = self._run(X, mean, rng) if noise else mean
        return -value if self.negate else value


class Boukouvalas(NoisyProblem, ranges=[(0, 1)]):
    """The hetGP paper's example with one input, from Boukouvalas and Cornford (2009). It takes a `seed`."""

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return 2 * (torch.exp(-30 * (X[..., 0] - 0.25) ** 2) + torch.sin(math.pi * X[..., 0] ** 2)) - 2

    def noise_sd(self, X: Tensor) -> Tensor:
        """Return the noise's standard deviation, `exp(sin(2 pi x)) / 3`."""
        return torch.exp(torch.sin(2 * math.pi * X[..., 0])) / 3

    def _run(self, X: Tensor, mean: Tensor, rng: np.random.Generator) -> Tensor:
        return mean + self.noise_sd(X) * mean.new_tensor(rng.standard_normal(mean.shape))


POPULATION = 2000
OUTPUT_UNIT = 800


class SIR(NoisyProblem, ranges=[(0, 1)] * 2):
    """The total of new infections in a stochastic epidemic, over 800. It takes a `seed`.

    Of 2000 people, `1200 + 600 x1` start susceptible and `200 x2` infected, rounded to whole people.
    Infections happen at the rate `0.5 S I / 2000` and recoveries at `0.5 I`. Only the order of events
    matters to the total, and the next is an infection with probability `S / (S + 2000)`.
    """

    @staticmethod
    def _start(X: Tensor) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        x = X.detach().cpu().numpy().reshape(-1, 2)
        return np.rint(1200 + 600 * x[:, 0]).astype(np.int64), np.rint(200 * x[:, 1]).astype(np.int64)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return X.new_tensor(_expected_infections()[self._start(X)] / OUTPUT_UNIT).view(X.shape[:-1])

    def _run(self, X: Tensor, mean: Tensor, rng: np.random.Generator) -> Tensor:
        start, infected = self._start(X)
        susceptible = start.copy()
        going = np.flatnonzero(infected)
        while len(going):
            infection = rng.random(len(going)) * (susceptible[going] + POPULATION) < susceptible[going]
            susceptible[going] -= infection
            infected[going] += 2 * infection - 1
            going = going[infected[going] > 0]
        return X.new_tensor((start - susceptible) / OUTPUT_UNIT).view_as(mean)


@cache
def _expected_infections() -> NDArray[np.float64]:
    """Solve `E(S, I) = p (1 + E(S - 1, I + 1)) + (1 - p) E(S, I - 1)` for every start."""
    from scipy.signal import lfilter  # slow to import, and needed nowhere else

    table = np.zeros((1801, 201))
    row = np.zeros(POPULATION + 2)
    for susceptible in range(1, len(table)):
        p = susceptible / (susceptible + POPULATION)
        row[1:-1] = lfilter([p], [1, p - 1], 1 + row[2:])
        table[susceptible] = row[: table.shape[1]]
    return table
