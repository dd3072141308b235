"""`infer`, and what it returns."""

import math
import textwrap
import warnings
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataWarning, OptimizationWarning
from scipy import stats
from torch import Tensor

from hrk_torch.analysis.inference.findings import EXPLAINED, NOT_CONVERGED, Findings, describe, of_errors
from hrk_torch.analysis.inference.measurements import known_settings
from hrk_torch.analysis.inference.problem import InverseProblem
from hrk_torch.analysis.inference.sampler import Samples, sample
from hrk_torch.analysis.sampling import affordable
from hrk_torch.core.numerics.batches import all_members, evenly
from hrk_torch.core.numerics.linalg import TINY, diagonal
from hrk_torch.core.posterior.paths import standard_normals
from hrk_torch.inputs.arrays.checks import Array, check_count, check_limit, listing
from hrk_torch.inputs.arrays.frames import make_frame, row_labels
from hrk_torch.inputs.spaces.kinds import Level
from hrk_torch.models.observations.response import Response
from hrk_torch.models.prediction import Prediction
from hrk_torch.models.surrogate import Surrogate

UNEXPLAINED = 1e-3  # the p-value of the least misfit
ONE_OUTCOME = (
    "Each measurement is taken as one outcome of a random simulator, so its scatter counts. If averages were measured, "
    "say so with averaged."
)
PREDICTED_DRAWS = 500
WALKERS = 768, 256  # for a model that is quick to evaluate, and for one that is not
NODES = 300  # among which the next runs are chosen


class Posterior:
    """What some measurements say of a model's inputs. Printing it says so in words.

    Attributes:
        names: The inputs that were inferred.
        draws: Their `n x k` equally weighted draws, with a category as its index.
        converged: Whether the sampler's walkers mixed.
        effective_draws: About how many independent draws those are worth.
    """

    def __init__(self, problem: InverseProblem, samples: Samples) -> None:
        self.problem = problem
        self.names = problem.names
        self.converged = samples.converged
        self.effective_draws = samples.effective
        self.scores = problem.model.dataset.X.new_tensor(samples.draws)
        self._inputs = problem.inputs(self.scores, problem.measurements.settings[:1])[:, 0]
        self.draws = self._inputs[:, problem.columns(self.names)]

    @cached_property
    def _some_scores(self) -> Tensor:
        return self.scores[evenly(all_members(self.scores), PREDICTED_DRAWS)]

    @cached_property
    @torch.no_grad()
    def least_misfit(self) -> float:
        """The least squared Mahalanobis distance of the measurements from the emulator, over some draws."""
        return float(self.problem.misfits(self._some_scores).min())

    @property
    def explains(self) -> bool:
        """Whether some inputs within the priors reproduce the measurements, to within their noise and all errors."""
        count = int(self.problem.measurements.is_given.sum())
        return bool(stats.chi2.sf(self.least_misfit, count) > UNEXPLAINED)

    @property
    def noise_sd(self) -> dict[str, float]:
        """The standard deviation of each measured output or curve: as given, or the median of its draws."""
        sd = self.problem.noise.sd(self.problem.split(self.scores).noise).median(0).values
        parts = self.problem.measurements.measured_parts
        return {name: float(sd[own].max()) for name, own in parts.items() if sd[own].any()}

    def to_frame(self) -> Any:
        """Return a pandas or polars frame of the draws, with a column for each input that was inferred."""
        return make_frame(self.to_columns())

    def to_columns(self) -> dict[str, list[Level]]:
        """Return the same as a dict of lists, which needs no data frame library."""
        rows = self.problem.model.reader.space.values(self._inputs)
        return {name: [row[name] for row in rows] for name in self.names}

    @torch.no_grad()
    def predict(self, X: Array | None = None) -> Prediction:
        """Predict the simulator's outputs, with the uncertainty in the inferred inputs and in the emulator.

        Args:
            X: The inputs that were known, as a table or an array. The default is those of the experiments.

        Returns:
            A prediction whose noise is that of a measurement. It leaves out any discrepancy.
        """
        problem = self.problem
        model = self.problem.model
        Z = self._some_scores
        known = problem.measurements.known
        settings = problem.measurements.settings
        if X is not None:
            if not known:
                raise ValueError("The measurements gave no inputs, so there is one prediction. Call predict().")
            settings = known_settings(X, known, model.reader.space, "X", Z.device)
        rng = np.random.default_rng(0)
        parts = []
        scatters = []
        for designs in problem.designs(Z, settings).split(32, 1):
            points = designs.flatten(0, 1)
            drawn = problem.outputs(points)(standard_normals(rng, points, *model.member_shape, len(points)))
            parts.append(drawn.unflatten(0, designs.shape[:2]))
            scatters.append(problem.scatter(designs))
        values = torch.cat(parts, 1)
        noise_sd = problem.noise.sd(problem.split(Z).noise)[:, None]
        noise_sd = (noise_sd.square() + torch.cat(scatters, 1)).sqrt()
        measured = values + noise_sd * standard_normals(rng, values, *values.shape)
        prediction = Prediction(
            values.mean(0), values.var(0), noise_sd.square().mean(0), partial(_quantile, values, measured)
        )
        return prediction.labelled(model.dataset.output_names, row_labels(X))

    @torch.no_grad()
    def suggest(self, count: int = 1) -> list[dict[str, Level]]:
        """Return the next runs of the simulator: those that most lessen the emulator's error where the posterior lies.

        Add their results to the runs, fit again, and infer again.
        """
        check_count(count, "count")
        check_limit(count, NODES // 3, "count is {}", "Ask for fewer, run them, and infer again.")
        problem = self.problem
        model = self.problem.model
        settings = problem.measurements.settings.unique(dim=0) if problem.measurements.known else None
        designs = problem.designs(self._some_scores, settings).flatten(0, 1)
        nodes = designs[np.random.default_rng(0).permutation(len(designs))[:NODES].tolist()].unique(dim=0)
        response = Response.of(model)
        covariance, noise = response.covariances(nodes)
        covariance = covariance.reshape(-1, len(nodes), len(nodes))
        noise = noise.reshape(-1, len(nodes))
        if not response.process.couples_members:
            is_measured = problem.measurements.is_given.any(0)
            covariance = covariance[is_measured]
            noise = noise[is_measured]
        chosen = _most_informative(covariance, noise, min(count, len(nodes)))
        return model.reader.space.records(nodes[chosen])

    @cached_property
    def findings(self) -> Findings:
        """What it says, in words."""
        return describe(self.problem, self.draws)

    @property
    def verdict(self) -> list[str]:
        """Sentences on whether the measurements are explained, on their noise, and on the sampler."""
        notes = [EXPLAINED if self.explains else self._unexplained]
        notes += of_errors(self.problem, self.scores)
        if Response.of(self.problem.model).is_random and self.problem.averaged == 1:
            notes.append(ONE_OUTCOME)
        if self.converged:
            return [*notes, f"The sampler converged, with about {self.effective_draws:,} effective draws."]
        return [*notes, NOT_CONVERGED]

    @cached_property
    def _unexplained(self) -> str:
        prediction = self.predict()
        values = self.problem.measurements.values
        gaps = (values - prediction.mean).abs() / (prediction.variance + prediction.noise_variance + TINY).sqrt()
        worst = gaps.nan_to_num().amax(0)
        names = [
            self.problem.model.dataset.labels[j] for j in worst.argsort(descending=True)[:3].tolist() if worst[j] > 2
        ]
        where = f" The worst is {listing(names)}." if names else ""
        return (
            f"No inputs within the ranges explain the measurements, so these intervals are not to be trusted.{where} "
            'Check their units and their noise_sd, widen the runs, or pass discrepancy="rational".'
        )

    def __repr__(self) -> str:
        found = self.findings
        widths = [max(map(len, column)) for column in zip(*found.table, strict=True)]
        rows = ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in found.table)
        notes = (textwrap.fill(note, 100) for note in (*found.notes, *self.verdict))
        return "\n".join([found.title, *rows, *notes])


def _quantile(values: Tensor, measured: Tensor, probability: float, with_noise: bool | None) -> Tensor:
    return values.new_tensor(np.quantile((measured if with_noise else values).cpu().numpy(), probability, axis=0))


def _most_informative(covariance: Tensor, noise: Tensor, count: int) -> list[int]:
    """Pick nodes in turn, by the variance that a run at each removes, given `members x n x n` covariances."""
    chosen: list[int] = []
    for _ in range(count):
        totals = diagonal(covariance).clamp_min(0) + noise + TINY
        gains = (covariance.square().sum(-1) / totals).sum(0)
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        column = covariance[:, chosen[-1]] / totals[:, chosen[-1], None].sqrt()
        covariance = covariance - column[:, :, None] * column[:, None, :]
    return chosen


@torch.no_grad()
def infer(
    model: Surrogate,
    measured: Any,
    noise_sd: Any = None,
    priors: Any = None,
    discrepancy: str | None = None,
    seed: int | None = None,
    *,
    averaged: bool | int = False,
) -> Posterior:
    """Return the posterior of a model's inputs, given measurements of its outputs. It counts the emulator's own error.

    Args:
        model: A fitted model.
        measured: A dict, or a table with a row for each experiment, with NaN for what was not measured. A curve is
            given as for the runs. Inputs that it gives are known. The rest are inferred, and shared by all experiments.
        noise_sd: The measurements' standard deviation: a number, a dict by output or curve, or None to infer it.
            In place of a number, a list gives one for each experiment.
        priors: How some inputs vary beforehand, as for `propagate`. The others are uniform over the runs' range, in
            the logarithm where the model takes one.
        discrepancy: "rational" or "ordinary", to allow for a smooth difference between the simulator and reality.
        seed: The same seed gives the same draws.
        averaged: For a random simulator: True if a measurement is a long-run average, or the number of outcomes that it
            is the mean of. By default it is one outcome, so the simulator's own scatter counts.

    Examples:
        >>> from hrk_torch import Emulator, analysis, designs
        >>> space = {"load": (100, 900), "length": (1, 3)}
        >>> load, length = (X := designs.maxpro(20, space, seed=0)).T
        >>> model = Emulator(X, {"sag": 1e-3 * load * length**3}, space=space).fit()
        >>> posterior = analysis.infer(model, {"load": 500, "sag": 4.0}, noise_sd=0.05, seed=0)
        >>> posterior.names, round(posterior.draws.median().item(), 1)
        (['length'], 2.0)
    """
    if seed is not None:
        check_count(seed, "seed", 0)
    rng = np.random.default_rng(seed)
    count = math.inf if averaged is True else averaged or 1
    if not isinstance(averaged, bool):
        check_count(averaged, "averaged")
    problem = InverseProblem.of(model, measured, noise_sd, priors, discrepancy, rng, count)

    def log_likelihood(Z: Any) -> Any:
        return problem.log_likelihood(model.dataset.X.new_tensor(Z)).cpu().numpy()

    posterior = Posterior(problem, sample(log_likelihood, problem.dimension, affordable(model, *WALKERS), rng))
    problem.priors.outside(problem.designs(posterior.scores[:PREDICTED_DRAWS]))
    if not posterior.explains:
        warnings.warn(posterior.verdict[0], InputDataWarning, stacklevel=3)
    if not posterior.converged:
        warnings.warn(NOT_CONVERGED, OptimizationWarning, stacklevel=3)
    return posterior
