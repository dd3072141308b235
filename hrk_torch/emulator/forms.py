"""What a candidate's posterior needs beside its parameters. A file holds that, so candidates may come and go."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from hrk_torch.core import trends
from hrk_torch.core.fitting.search import NewtonSearch
from hrk_torch.core.fitting.specification import Fit, Noise, Solver, Specification, condition
from hrk_torch.core.kernels.additive import EVERY_CORRELATION
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.kernels.kernel import as_stationary
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.runs import Runs
from hrk_torch.core.scales.constant import ConstantScale
from hrk_torch.core.solvers.dense import Dense
from hrk_torch.core.solvers.with_gradients import WithGradients


@dataclass(frozen=True)
class Task:
    """A flat batch of runs to fit.

    Attributes:
        runs: The runs, on the encoded inputs and under some transform of the response.
        noise: Their kind of noise.
        solver: What gives the posteriors.
        units: The `batch x d` lengthscales, up to a factor, that the encoded inputs would share as an embedding.
    """

    runs: Runs
    noise: Noise
    solver: Solver = field(default_factory=Dense)
    units: Tensor | None = None


class Form(NamedTuple):
    """The names of a correlation function and of a trend."""

    correlation: str
    trend: str

    def specification(self, fit: Fit, task: Task) -> Specification:
        """Return the model that a fit is of. Its trend is in the bent inputs."""
        trend = trends.TRENDS[self.trend]
        if trend is not trends.constant:
            trend = trends.BentTrend(trend, as_stationary(fit.kernel).bends)
        search = NewtonSearch(Family(EVERY_CORRELATION[self.correlation]))
        solver = task.solver if fit.gradients is None else WithGradients()
        return Specification(search, trend, ConstantScale(), task.noise, solver)

    def condition(self, fit: Fit, task: Task) -> Process:
        """Return the posterior."""
        return condition(self.specification(fit, task), fit, task.runs)


# Files up to version 3 hold a candidate's name alone. This table never changes.
_RELEASED = {
    Form("blend", "constant"): [
        "bent",
        "rival",
        "as_given",
        "straight",
        "smoothed",
        "embedding",
        "rotated_2",
        "rotated_4",
        "ridge_1",
        "product_ridge",
        "ridge_3",
        "gradients",
        "ridge_2",
        "embedding_second",
        "embedding_shared",
    ],
    Form("additive", "constant"): ["cautious", "noisy_additive", "additive", "second_additive"],
    Form("blend", "linear"): [
        "linear",
        "power_law",
        "linear_ridge",
        "product_ridges",
        "power_ridges",
        "gradients_linear",
        "gradients_axes",
        "gradients_power_law",
    ],
    Form("blend", "quadratic"): ["quadratic"],
    Form("matern52", "constant"): ["rough", "rough_ridge"],
    Form("matern32_product", "constant"): ["product"],
}
RELEASED_FORMS = {name: form for form, names in _RELEASED.items() for name in names}
