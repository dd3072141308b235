"""A campaign's models, fitted as often as pays."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import Model, ModelList
from gpytorch.mlls import ExactMarginalLogLikelihood

from hrk_torch.campaign.records.ledger import History, Ledger
from hrk_torch.emulator.model import Emulator
from hrk_torch.inputs.arrays.checks import Array
from hrk_torch.inputs.runs.dataset import Dataset
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.models.prediction import Prediction, side_by_side
from hrk_torch.models.surrogate import Surrogate

Builder = Callable[..., Model]  # takes X and Y, and perhaps `gradients`
REFIT_AT = 1.04  # times the runs of its last fit. Until then, an `Emulator` that proposes is only conditioned


def with_space(build: Builder, space: Space) -> Builder:
    """Give a user's model the campaign's space, if it takes one and has been given none."""
    parameter = inspect.signature(build).parameters.get("space")
    is_declared = isinstance(build, partial) and "declare" in build.keywords
    if parameter is None or parameter.default not in (None, parameter.empty) or is_declared:
        return build
    return partial(build, space=space)


@contextmanager
def seeded(seed: int, step: int, has_own_parts: bool) -> Iterator[np.random.Generator]:
    """Give one step its random numbers. Users' parts may draw from torch's, which are then put back."""
    rng = np.random.default_rng([seed, step])
    with torch.random.fork_rng(devices=[], enabled=has_own_parts):
        if has_own_parts:
            torch.default_generator.manual_seed(int(rng.spawn(1)[0].integers(2**62)))
        yield rng


class NamedModels(ModelList):
    """A model for each output, of the runs that gave it."""

    def __init__(self, names: Sequence[str], models: Sequence[Model]) -> None:
        super().__init__(*models)
        self.output_names = list(names)
        self.input_names = getattr(models[0], "input_names", None)

    def predict(self, X: Array) -> Prediction:
        """Return the marginal predictions of all the outputs."""
        return side_by_side([model.predict(X) for model in self.models], self.output_names)

    def save(self, path: object) -> None:
        """Refuse, with the remedy."""
        raise ValueError(
            "With model= or sd, each output has a model of its own, and a file holds one. Save each of "
            "campaign.model.models."
        )


class _KeptModel(NamedTuple):
    data: Dataset
    model: Model
    fitted_to: int

    def begins(self, data: Dataset) -> bool:
        """Say whether its runs are the first of some others."""
        own = self.data
        n = len(self.data.X)
        if n > len(data.X) or (own.gradients is None, own.Yvar is None) != (data.gradients is None, data.Yvar is None):
            return False
        pairs = (own.X, data.X), (own.Y, data.Y), (own.Yvar, data.Yvar), (own.gradients, data.gradients)
        return all(a is None or b is None or torch.allclose(a, b[:n], 0, 0, equal_nan=True) for a, b in pairs)


def without_contradicted(history: History, models: Iterable[Model]) -> History:
    """Drop the runs that a robust model has set aside. Each model's rows are named by the runs' numbers."""
    ids = []
    for data in (model.dataset for model in models if isinstance(model, Emulator)):
        if data.row_names is not None:
            ids += [data.row_names.labels[one.row] for one in data.omitted if one.reason == "contradicted"]
    return history.keeping(~torch.isin(history.ids, history.ids.new_tensor(ids))) if ids else history


def _takes(build: Builder, name: str) -> bool:
    parameters = inspect.signature(build).parameters.values()
    return any(one.name == name or one.kind == one.VAR_KEYWORD for one in parameters)


class Modeller:
    """Builds, fits and keeps the models. Only proposals hand on a start, so that looking changes nothing."""

    def __init__(self, build: Builder, is_own: bool, ledger: Ledger) -> None:
        self.build = build
        self.is_own = is_own
        self.ledger = ledger
        self._fitted: dict[tuple[str, ...], _KeptModel] = {}
        self._used: dict[tuple[str, ...], _KeptModel] = {}
        self._afresh: Modeller | None = None

    def _built(self, data: Dataset) -> Model:
        options = {}
        for name, value in {
            "train_Yvar": data.Yvar,
            "gradients": data.jacobians,
            "outputs": data.declared or None,
        }.items():
            if value is not None and _takes(self.build, name):
                options[name] = value
            elif value is not None:
                warnings.warn(
                    f"The campaign has {name}, but model= takes none. Give it an argument `{name}`.", stacklevel=2
                )
        return self.build(data.X, data.Y, **options)

    def fit(self, data: Dataset, earlier: Model | None = None, names: Sequence[str] = ()) -> Model:
        """Build and fit a model, unless the user's callable has fitted it. Names tell an `Emulator` of its curves."""
        if data.Yvar is not None and data.Yvar.isnan().any():
            return self._fit_with_some_variances(data, earlier, names)
        with seeded(self.ledger.seed, len(data.X), self.is_own):
            model = self._built(data)
            if isinstance(model, Surrogate) and not self.is_own:
                model.hold(replace(model.dataset, row_names=data.row_names))
            if isinstance(model, Emulator) and model.training and len(names) > 1:
                model.hold(replace(model.dataset, output_names=tuple(names)))
            if isinstance(model, Emulator) and data.Y.isnan().any():  # the runs' own messages name what they lack
                model.fit_quietly()
            elif model.training and isinstance(model, Surrogate):
                model.fit(earlier if model.can_start_from(earlier) else None)
            elif model.training:
                fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    def _fit_with_some_variances(self, data: Dataset, earlier: Model | None, names: Sequence[str]) -> Model:
        """Runs that lack a standard error first count for little. Their residuals then give theirs, as in EM."""
        assert data.Yvar is not None
        lacks = data.Yvar.isnan()
        usual = data.Yvar.nanmean()
        largest = max(usual, data.Y.var(correction=0))
        model = self.fit(replace(data, Yvar=data.Yvar.masked_fill(lacks, largest)), earlier, names)
        with torch.no_grad():
            posterior = model.posterior(data.X[lacks[:, 0]])
            squares = (data.Y[lacks] - posterior.mean[:, 0]).square() + posterior.variance[:, 0]
        return self.fit(replace(data, Yvar=data.Yvar.masked_fill(lacks, max(usual, squares.mean()))), model, names)

    def _current(self, names: tuple[str, ...], data: Dataset) -> _KeptModel:
        kept = self._fitted.get(names)
        used = self._used.get(names)
        if kept is None or len(kept.data.X) != len(data.X) or not kept.begins(data):
            model = self.fit(data, used.model if used is not None and used.begins(data) else None, names)
            kept = self._fitted[names] = _KeptModel(data, model, len(data.X))
        if isinstance(model := kept.model, Surrogate):
            labels = self.ledger.space.names, names if self.ledger.output_names else model.dataset.output_names
            if labels != (model.dataset.input_names, model.dataset.output_names):
                model.hold(replace(model.dataset, input_names=labels[0], output_names=labels[1]), model.process())
        return kept

    def of(self, history: History, names: Sequence[str]) -> Model:
        """Return a model of some outputs, fitted to all the runs that gave them."""
        if not names or any(not history.outputs[name].isfinite().any() for name in names):
            raise ValueError("No run has finished with a value, so there is no model. Call run, or ask and then tell.")
        if (self.is_own or history.sd) and len(names) > 1:
            return NamedModels(names, [self.of(history, [name]) for name in names])
        return self._current(tuple(names), history.data(names)).model

    def deciding(self, history: History, names: Sequence[str]) -> Model:
        """Return the same, fitted afresh, so that it depends on the runs alone and not on the steps that chose them."""
        if self._afresh is None:
            self._afresh = Modeller(self.build, self.is_own, self.ledger)
        return self._afresh.of(history, names)

    def for_proposal(self, history: History, name: str) -> Model:
        """Return a model of one output that knows all its runs, though its parameters may be those of a few less."""
        data = history.data([name])
        used = self._used.get((name,))
        kept = None if used is None else self._conditioned(used, data)
        kept = self._used[(name,)] = kept or self._current((name,), data)
        return kept.model

    def _conditioned(self, used: _KeptModel, data: Dataset) -> _KeptModel | None:
        """Return an `Emulator` that has taken the new runs with no new fit, if that will do."""
        model = used.model
        space = self.ledger.space
        if not isinstance(model, Emulator) or len(data.X) >= REFIT_AT * used.fitted_to or not used.begins(data):
            return None
        if data.Yvar is not None or model.robust:  # each run's variance, or its fault, is found by a fit
            return None
        new = data.map(lambda tensor: tensor[len(used.data.X) :])
        if not len(new.X):
            return used
        low, high = model.units.limits(new.X)
        if ((low > new.Y) | (high < new.Y)).any():
            return None
        if space.fidelity is not None and space.is_at_last_level(new.X).any():  # each of those counts
            return None
        try:
            return _KeptModel(
                data, model.condition_on_observations(new.X, new.Y, gradients=new.jacobians), used.fitted_to
            )
        except ValueError:  # the new runs contradict its choices
            return None
