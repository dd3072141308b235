"""The emulation literature's test functions, as BoTorch test problems."""

import math
from typing import Any

import torch
from botorch.test_functions import SyntheticTestFunction
from torch import Tensor


class Problem(SyntheticTestFunction):
    """A test problem with continuous inputs. A subclass gives its ranges as a class argument."""

    def __init_subclass__(cls, ranges: list[tuple[float, float]] | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if ranges is not None:
            cls._bounds = ranges
            cls.dim = len(ranges)
            cls.continuous_inds = list(range(len(ranges)))


class Oscillator(Problem, ranges=[(0, 1)]):
    """`exp(-6 x) cos(6 pi x)`: a stand-in for the HRK paper's damped oscillator, whose formula is not given."""

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return torch.exp(-6 * X[..., 0]) * torch.cos(6 * math.pi * X[..., 0])


class Xiong(Problem, ranges=[(0, 1)]):
    """A wave that is fast on the left and slow on the right (Xiong et al. 2007)."""

    def _evaluate_true(self, X: Tensor) -> Tensor:
        shifted = X[..., 0] - 0.9
        return shifted / 2 + torch.cos(2 * shifted) * torch.sin(30 * shifted**4)


class GramacyLee(Problem, ranges=[(-2, 4)] * 2):
    """`x1 exp(-x1^2 - x2^2)`: two bumps in a corner of a plain (Gramacy and Lee 2009)."""

    _optimal_value = -math.exp(-0.5) / math.sqrt(2)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return X[..., 0] * torch.exp(-X.square().sum(-1))


class Cantilever(Problem, ranges=[(36e3, 44e3), (2.61e7, 3.19e7), (300, 700), (800, 1200)]):
    """A beam's tip displacement, from its yield stress (idle), Young's modulus and two loads (Eldred et al. 2007)."""

    def _evaluate_true(self, X: Tensor) -> Tensor:
        length = 100
        width = 4
        thickness = 2
        load = torch.hypot(X[..., 2] / width**2, X[..., 3] / thickness**2)
        return 4 * length**3 * load / (X[..., 1] * width * thickness)


class OTLCircuit(Problem, ranges=[(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)]):
    """The midpoint voltage of an output-transformerless push-pull circuit (Ben-Ari and Steinberg 2007)."""

    def _evaluate_true(self, X: Tensor) -> Tensor:
        Rb1, Rb2, Rf, Rc1, Rc2, beta = X.unbind(-1)
        Vb1 = 12 * Rb2 / (Rb1 + Rb2)
        amplified = beta * (Rc2 + 9)
        return (amplified * (Vb1 + 0.74 + 0.74 * Rf / Rc1) + 11.35 * Rf) / (amplified + Rf)


class Piston(Problem, ranges=[(30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 11e4), (290, 296), (340, 360)]):
    """The time of a piston's cycle, in seconds (Kenett and Zacks 1998)."""

    def _evaluate_true(self, X: Tensor) -> Tensor:
        M, S, V0, k, P0, Ta, T0 = X.unbind(-1)
        A = P0 * S + 19.62 * M - k * V0 / S
        work = P0 * V0 * Ta / T0
        V = S * ((A * A + 4 * k * work).sqrt() - A) / (2 * k)
        return 2 * math.pi * (M / (k + work * (S / V) ** 2)).sqrt()


class DettePepelyshev(Problem, ranges=[(0, 1)] * 8):
    """A function that curves sharply in three inputs and gently in five (Dette and Pepelyshev 2010)."""

    def _evaluate_true(self, X: Tensor) -> Tensor:
        x1, x2, x3 = X[..., :3].unbind(-1)
        curved = 4 * (x1 - 2 + 8 * x2 * (1 - x2)) ** 2 + (3 - 4 * x2) ** 2 + 16 * (x3 + 1).sqrt() * (2 * x3 - 1) ** 2
        return curved + sum(i * X[..., 2:i].sum(-1).log1p() for i in range(4, 9))


class Borehole(
    Problem,
    ranges=[
        (0.05, 0.15),
        (100, 5e4),
        (63070, 115600),
        (990, 1110),
        (63.1, 116),
        (700, 820),
        (1120, 1680),
        (9855, 12045),
    ],
):
    """The flow of water through a borehole, in cubic metres a year (Morris, Mitchell and Ylvisaker 1993)."""

    def _evaluate_true(self, X: Tensor) -> Tensor:
        rw, r, Tu, Hu, Tl, Hl, L, Kw = X.unbind(-1)
        reach = (r / rw).log()
        return 2 * math.pi * Tu * (Hu - Hl) / (reach * (1 + 2 * L * Tu / (reach * rw**2 * Kw) + Tu / Tl))
