"""A campaign's models, fitted as often as pays."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import Model, ModelList
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from hrk_torch.campaign.ledger import History, Ledger
from hrk_torch.core.solvers.vecchia import NEIGHBORS
from hrk_torch.emulator.model import EXACT_TO, Emulator
from hrk_torch.emulator.reduction import MOST_INPUTS
from hrk_torch.inputs.checks import Array, check_limit
from hrk_torch.inputs.space import Space
from hrk_torch.models.kriging import HRK
from hrk_torch.models.noisy import HetGP
from hrk_torch.models.prediction import Prediction, side_by_side
from hrk_torch.models.settings import MAX_INPUTS
from hrk_torch.models.surrogate import Surrogate

Builder = Callable[[Tensor, Tensor], Model]
REFIT_AT = 1.04  # times the runs of its last fit. Until then, an `Emulator` that proposes is only conditioned


def plain_model(noisy: bool, X: Tensor, Y: Tensor) -> Model:
    """Return the default model for plain bounds. It is fitted at every step, so it is exact only for fewer sites."""
    return (HetGP if noisy else HRK)(X, Y, neighbors=NEIGHBORS if len(X.unique(dim=0)) > EXACT_TO else None)


def check_size(space: Space, is_named: bool) -> None:
    """Refuse, before any run is made, more inputs than the default model takes."""
    most = MOST_INPUTS if is_named else MAX_INPUTS
    check_limit(space.width, most, "The space has {} inputs, counting each level of a category", "Drop some.")


@contextmanager
def seeded(seed: int, step: int, has_own_parts: bool) -> Iterator[np.random.Generator]:
    """Give one step its random numbers. Users' parts may draw from torch's, which are then put back."""
    rng = np.random.default_rng([seed, step])
    with torch.random.fork_rng(devices=[], enabled=has_own_parts):
        if has_own_parts:
            torch.default_generator.manual_seed(int(rng.spawn(1)[0].integers(2**62)))
        yield rng


class NamedModels(ModelList):
    """The user's own kind of model for each output, of the runs that gave it."""

    def __init__(self, names: Sequence[str], models: Sequence[Model]) -> None:
        super().__init__(*models)
        self.output_names, self.input_names = list(names), getattr(models[0], "input_names", None)

    def predict(self, X: Array) -> Prediction:
        """Return the marginal predictions of all the outputs."""
        return side_by_side([model.predict(X) for model in self.models], self.output_names)

    def save(self, path: object) -> None:
        """Refuse, with the remedy."""
        raise ValueError(
            "With model=, each output has a model of its own, and a file holds one. Save each of campaign.model.models."
        )


class _Kept(NamedTuple):
    X: Tensor
    Y: Tensor
    model: Model
    fitted_to: int

    def begins(self, X: Tensor, Y: Tensor) -> bool:
        return torch.equal(self.X, X[: len(self.X)]) and torch.allclose(self.Y, Y[: len(self.Y)], 0, 0, equal_nan=True)


class Modeller:
    """Builds, fits and keeps the models. Only proposals hand on a start, so that looking changes nothing."""

    def __init__(self, build: Builder, is_own: bool, ledger: Ledger) -> None:
        self.build, self.is_own, self.ledger = build, is_own, ledger
        self._fitted: dict[tuple[str, ...], _Kept] = {}
        self._used: dict[tuple[str, ...], _Kept] = {}

    def fit(self, X: Tensor, Y: Tensor, earlier: Model | None = None, names: Sequence[str] = ()) -> Model:
        """Build and fit a model, unless the user's callable has fitted it. Names tell an `Emulator` of its curves."""
        with seeded(self.ledger.seed, len(X), self.is_own):
            model = self.build(X, Y)
            if isinstance(model, Emulator) and model.training and len(names) > 1:
                model.hold(replace(model.dataset, output_names=tuple(names)))
            if isinstance(model, Emulator) and Y.isnan().any():  # the runs' own messages name what they lack
                model.fit_quietly()
            elif model.training and isinstance(model, Surrogate):
                model.fit(earlier if model.can_start_from(earlier) else None)
            elif model.training:
                fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    def _current(self, names: tuple[str, ...], X: Tensor, Y: Tensor) -> _Kept:
        kept, used = self._fitted.get(names), self._used.get(names)
        if kept is None or len(kept.X) != len(X) or not kept.begins(X, Y):
            model = self.fit(X, Y, used.model if used is not None and used.begins(X, Y) else None, names)
            kept = self._fitted[names] = _Kept(X, Y, model, len(X))
        if isinstance(model := kept.model, Surrogate):
            labels = self.ledger.space.names, names if self.ledger.output_names else model.dataset.output_names
            if labels != (model.dataset.input_names, model.dataset.output_names):
                model.hold(replace(model.dataset, input_names=labels[0], output_names=labels[1]), model.process())
        return kept

    def of(self, history: History, names: Sequence[str]) -> Model:
        """Return a model of some outputs, fitted to all the runs that gave them."""
        if not names or any(not history.outputs[name].isfinite().any() for name in names):
            raise ValueError("No run has finished with a value, so there is no model. Call run, or ask and then tell.")
        if len(names) == 1:
            return self._current((names[0],), *history.runs_with(names[0])).model
        Y = torch.stack([history.outputs[name] for name in names], -1)
        if self.is_own:
            return NamedModels(names, [self.of(history, [name]) for name in names])
        return self._current(tuple(names), history.X, Y).model

    def for_proposal(self, history: History, name: str) -> Model:
        """Return a model of one output that knows all its runs, though its parameters may be those of a few less."""
        (X, Y), used, kept = history.runs_with(name), self._used.get((name,)), None
        if used and isinstance(used.model, Emulator) and len(X) < REFIT_AT * used.fitted_to and used.begins(X, Y):
            n = len(used.X)
            with suppress(ValueError):  # the new runs contradict its choices
                model = used.model if n == len(X) else used.model.condition_on_observations(X[n:], Y[n:])
                kept = _Kept(X, Y, model, used.fitted_to)
        kept = self._used[(name,)] = kept or self._current((name,), X, Y)
        return kept.model
