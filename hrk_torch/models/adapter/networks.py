"""Training the network of a deep kernel without letting it overfit.

The marginal likelihood does not protect a network: it can always move the features until the runs lie on a
smooth curve (Ober, Rasmussen and van der Wilk 2021). Three guards do: a penalty that switches off idle inputs and
weights, a floor on the nugget, and keeping the step at which held-out runs were predicted best.
"""

import math
import warnings
from collections.abc import Iterator
from copy import deepcopy

import numpy as np
import torch
from botorch.exceptions import BotorchWarning
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.regression import Regression, Roughness
from hrk_torch.core.fitting.specification import Fit, Specification, condition, fit
from hrk_torch.core.numerics.batches import flatten
from hrk_torch.core.numerics.linalg import TINY, whiten_rows
from hrk_torch.core.numerics.neighbors import coarse_to_fine
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.runs import Runs
from hrk_torch.core.trends import Basis
from hrk_torch.core.tuning import REGULARIZED
from hrk_torch.inputs.arrays.checks import Array
from hrk_torch.inputs.arrays.rows import RowForm
from hrk_torch.modules.features import FeatureKernel, is_frozen
from hrk_torch.modules.kernels import dense

STEPS = 600
PATIENCE = 200
LEARNING_RATE = 0.01
INPUT_COST = 2.0  # in units of minus twice the log-likelihood
WEIGHT_COST = 0.1  # likewise
FIRST_RATIO = 0.1
LEAST_RATIO = 1e-4
HOLD_EVERY = 5
MINI_BATCH = 256  # sites in one step of training
MOST_TRAINED = 100_000  # parameters. A few hundred runs cannot train more
MOST_CHECKED = 512  # sites on each side of one held-out check


def feature_kernels(kernel: object) -> list[FeatureKernel]:
    """Return the parts of a kernel that have a network."""
    return [part for part in kernel.modules() if isinstance(part, FeatureKernel)] if isinstance(kernel, Kernel) else []


def agree_on_rows(kernel: object, X: Array, Y: Array) -> RowForm:
    """Return the form of the training inputs, and tell it to any networks in a kernel."""
    parts = feature_kernels(kernel)
    embeds = any(isinstance(layer, nn.Embedding | nn.EmbeddingBag) for part in parts for layer in part.modules())
    form = RowForm.of(X, Y, may_be_tokens=embeds) if parts else RowForm()
    for part in parts:
        # Runs that are taken from an earlier model's data set are plain rows.
        if form.is_plain and not part.row_form.is_plain:
            form = part.row_form
        part.row_form = form
    return form


def trained_networks(kernel: Kernel) -> list[nn.Module]:
    """Return the kernel's feature extractors that are not frozen."""
    return [part.feature_extractor for part in feature_kernels(kernel) if not is_frozen(part.feature_extractor)]


def warn_of_training_pretrained(kernel: object) -> None:
    """Warn, before anything is changed, of a network that seems to have been downloaded and not frozen."""
    for network in (part.feature_extractor for part in feature_kernels(kernel)):
        count = sum(p.numel() for p in network.parameters() if p.requires_grad)
        is_downloaded = any(hasattr(part, "from_pretrained") and not is_frozen(part) for part in network.modules())
        if is_downloaded or count > MOST_TRAINED:
            warnings.warn(
                f"The network has {count:,} parameters that are not frozen, and fit will overwrite them. If it is "
                "pretrained, call network.requires_grad_(False) before you pass it, and add a small head to train.",
                BotorchWarning,
                stacklevel=4,
            )


def _held_out(y: Tensor) -> Tensor:
    """Mark every fifth site, or the last of fewer."""
    n = y.shape[-1]
    return torch.arange(n, device=y.device) % HOLD_EVERY == min(HOLD_EVERY, n) - 1


def fit_on_learned_features(kernel: Kernel, specifications: list[Specification], runs: Runs) -> Fit:
    """Train the networks, fit each specification, and keep the one that best predicts the sites that they did not see.

    Training makes the other sites' residuals too small, and those would mislead both the scale and the variance.
    """
    _train_features(kernel, runs, specifications[0].trend)
    best = None
    for specification in specifications:
        result = fit(specification, runs)
        if not result.variance.isfinite().all():
            return result
        process = condition(specification, result, runs)
        result, error = _calibrated(result, process)
        if best is None or error < best[0]:
            best = error, result, deepcopy(kernel.state_dict())
    assert best is not None
    kernel.load_state_dict(best[2])  # it is fitted in place
    return best[1]


def _calibrated(result: Fit, process: Process) -> tuple[Fit, float]:
    """Widen a fit for its errors at the held-out sites, and return the members' total log mean squared error there.

    A network's own error passes for noise. So the signal must allow for all the error, and the noise never exceeds it,
    unless both are too small to matter.
    """
    sites = process.sites
    among = _held_out(sites.y).nonzero()[:MOST_CHECKED, 0]
    left_out = process.left_out(among)
    squares = (sites.y[..., among] - left_out.mean).square()
    signal = (squares / (left_out.variance + TINY)).mean(-1).clamp_min(1)
    most_noise = squares.mean(-1).maximum(REGULARIZED.ruled_out**2 * sites.y.var(-1))
    noise = signal.minimum(most_noise / (sites.variance[..., among].mean(-1) + TINY)).clamp_min(1)
    return result.widened(signal, noise), float(squares.mean(-1).log().sum())


class _Training:
    """The likelihood of a stationary model with a nugget, at any of the sites."""

    def __init__(self, kernel: Kernel, runs: Runs, trend: Basis) -> None:
        self.kernel = kernel
        self.sites = runs.X
        flat = flatten(runs, runs.y.shape[:-1])
        self.regression = Regression(flat.X, flat.merge().y, trend(flat.X), Roughness())
        self.log_ratio = nn.Parameter(torch.full_like(flat.y[:, 0], math.log(FIRST_RATIO)))

    def _correlations(self, first: Tensor, second: Tensor) -> Tensor:
        X = self.sites[..., first, :]
        matrix = dense(self.kernel, X, X if second is first else self.sites[..., second, :])
        return matrix.reshape(-1, len(first), len(second))

    def spread(self, rows: Tensor) -> Tensor:
        """Return as many of some sites as one check takes, evenly spread."""
        return rows[coarse_to_fine(self.regression.X[0, rows])[:MOST_CHECKED]]

    def deviance(self, rows: Tensor) -> Deviance:
        some = self.regression.at(rows.expand(len(self.log_ratio), -1))
        return Deviance(some, self._correlations(rows, rows), (self.log_ratio.exp() + LEAST_RATIO).log())

    def error(self, held: Tensor, given: Tensor) -> float:
        """Return the members' total log mean squared error at some sites, given others."""
        kriging = self.deviance(given).kriging
        explained = whiten_rows(kriging.factor, self._correlations(held, given))
        parts = kriging.predict(explained, torch.ones_like(explained[..., 0]), self.regression.basis[:, held])
        return float((parts.trend + parts.signal - self.regression.y[:, held]).square().mean(-1).log().sum())


def _mini_batches(rows: Tensor) -> Iterator[Tensor]:
    """Yield all the rows for ever or, if they are many, passes through them in a fresh order each time."""
    rng = np.random.default_rng(0)
    while True:
        if len(rows) <= 2 * MINI_BATCH:
            yield rows
        else:
            order = torch.as_tensor(rng.permutation(len(rows)), device=rows.device)
            yield from rows[order].tensor_split(len(rows) // MINI_BATCH)


def _train_features(kernel: Kernel, runs: Runs, trend: Basis) -> None:
    """Train a kernel and its networks by Adam. Mini-batches of many sites are taken as independent."""
    training = _Training(kernel, runs, trend)
    is_held = _held_out(training.regression.y)
    if is_held.all():
        return
    held = is_held.nonzero()[:, 0]
    seen = (~is_held).nonzero()[:, 0]
    checked = training.spread(held)
    given = training.spread(seen)
    matrices = [[p for p in net.parameters() if p.requires_grad and p.dim() > 1] for net in trained_networks(kernel)]
    parameters = [training.log_ratio, *(p for p in kernel.parameters() if p.requires_grad)]
    optimizer = torch.optim.Adam(parameters, lr=LEARNING_RATE)

    best = math.inf
    best_step = 0
    best_state = deepcopy(kernel.state_dict())
    for step, rows in zip(range(STEPS), _mini_batches(seen), strict=False):
        with torch.enable_grad():
            penalty = sum(_penalty(weights) for weights in matrices if weights)
            loss = training.deviance(rows).loss.sum() + penalty * len(rows) / len(seen)
        if not loss.isfinite():
            break
        if step % 10 == 0 and (error := training.error(checked, given)) < best:
            best = error
            best_step = step
            best_state = deepcopy(kernel.state_dict())
        if step - best_step > PATIENCE:
            break
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    optimizer.zero_grad()
    kernel.load_state_dict(best_state)


def _penalty(matrices: list[nn.Parameter]) -> Tensor:
    """Return a group lasso on the first layer's inputs, plus a ridge on every layer."""
    inputs = torch.linalg.vector_norm(matrices[0].transpose(0, 1).flatten(1), dim=1).sum()
    return INPUT_COST * inputs + WEIGHT_COST * sum(matrix.square().sum() for matrix in matrices)
