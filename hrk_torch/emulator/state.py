"""What an `Emulator` holds, and how it predicts from that. `model` adds the fitting."""

from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from hrk_torch.core.fitting.specification import Noise, Solver
from hrk_torch.core.kernels.maps import Encoder
from hrk_torch.core.noise.unknown import found_noise
from hrk_torch.core.numerics.batches import map_tensors, snapshot
from hrk_torch.core.posterior.ensemble import Ensemble, runs_of_parts
from hrk_torch.core.posterior.levels import LevelSizes
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.posterior.warp import Warp
from hrk_torch.core.solvers.vecchia import NEIGHBORS, Vecchia
from hrk_torch.core.tuning import EMBEDDINGS
from hrk_torch.emulator.choices import Choices
from hrk_torch.emulator.choosing.structures import Task
from hrk_torch.emulator.encoding import Encoding, numeric_columns, run_levels
from hrk_torch.emulator.notices import (
    warn_of_far_embeddings,
    warn_of_far_points,
    warn_of_unknown_levels,
)
from hrk_torch.emulator.reduction import NEED, Reduction
from hrk_torch.emulator.storing import Mixture, ResponseWarp
from hrk_torch.inputs.runs.dataset import Dataset
from hrk_torch.inputs.spaces.space import Reader, Space
from hrk_torch.inputs.spaces.ties import Tie, find_ties
from hrk_torch.models.gradients import contradictions
from hrk_torch.models.surrogate import OwnPredictor
from hrk_torch.models.units import Units

SIZES_NEED = "sizes of a fidelity's levels"
EXACT_TO = 4_000  # sites. With more, three exact fits would take minutes


class EmulatorState(OwnPredictor):
    """The runs and the choices.

    Attributes:
        space: The inputs, as the user knows them.
        noisy: Whether the user said that the runs are noisy.
        reduction: What carries an embedding to its principal components, in a model that an earlier release stored.
        mixture: The choices, but for the common warp, which is the `outcome_transform`.
    """

    space: Space
    noisy: bool
    reduction: Reduction | None
    mixture: Mixture
    _varied_space: Space  # in which a held input that the runs vary is a range
    _noise: Noise
    _supports_cache_root = False

    @property
    def solver(self) -> Solver:
        return Vecchia(NEIGHBORS, exact_to=EXACT_TO)

    @property
    def _modelled_space(self) -> Space:
        return self._varied_space if self.reduction is None else self.reduction.space

    @property
    def _is_embedding(self) -> bool:
        return self.space.width > EMBEDDINGS.most_free_inputs

    @property
    def _plain_units(self) -> Units:
        """The units without the encoding, which is one of the choices."""
        return super().units

    def _response_warp(self, warp: Warp) -> ResponseWarp:
        return ResponseWarp(map_tensors(self._plain_units.to_outputs, warp))

    def _show(self, choices: Choices, chosen_on: int) -> None:
        self.outcome_transform = self._response_warp(choices.warp)
        self.mixture = Mixture(choices, chosen_on)
        self._clear_cache()

    def choices(self) -> Choices:
        """Return what was fitted."""
        warp = map_tensors(self.units.to_members, self.outcome_transform.warp)
        return snapshot(self.mixture.choices(self._modelled_space, warp))

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._ties: list[Tie] | None = None

    def _watched(self) -> Iterable[Tensor]:
        """The mixture's hundreds of tensors are not for users to change, and comparing them would take too long."""
        transforms = (self._modules.get(name) for name in ("input_transform", "outcome_transform"))
        return [tensor for transform in transforms if transform is not None for tensor in transform.buffers()]

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        self._clear_cache()  # also when a list of models is loaded
        self.reduction = Reduction(self.dataset.X) if prefix + "reduction.centre" in state_dict else None
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    @property
    def units(self) -> Units:
        return self._units_with(self.mixture.encoding(self._modelled_space), self.mixture.sizes())

    def own_encoders(self) -> tuple[Encoder, ...]:
        if self.reduction is not None:
            raise UnsupportedError(
                "An Emulator of an embedding's principal components cannot be frozen or exported. Fit it again, or "
                "hand over the file that model.save writes."
            )
        encoder = self.mixture.encoding(self._varied_space).encoder
        return (encoder if self.num_outputs == 1 else map_tensors(itemgetter(0), encoder),)

    def _units_with(self, encoding: Encoding, sizes: LevelSizes | None) -> Units:
        encode: Callable[[Tensor], Tensor] = encoding if self.num_outputs == 1 else encoding.for_outputs
        if self.reduction is not None:
            encode = partial(self.reduction.followed_by, encode)
        column = self.space.fidelity_column
        levels = None if sizes is None or column is None else (column, sizes)
        return replace(self._plain_units, encoding=encode, levels=levels)

    @property
    def reader(self) -> Reader:
        return Reader(self.space, self.dataset.X.device)

    @property
    def logged_inputs(self) -> list[int]:
        """The positions of the inputs whose logarithms it takes."""
        columns = numeric_columns(self._modelled_space)
        return [columns[i] for i in self.mixture.is_log.flatten(0, -2)[0].nonzero()[:, 0].tolist()]

    @property
    def is_fitted(self) -> bool:
        return bool(self.mixture.chosen_on)

    @property
    def assumes_exact_runs(self) -> bool:
        return any((~found_noise(one.fit) & (one.weight > 0)).any() for one in self.choices().candidates.values())

    @property
    def modelled_levels(self) -> list[int]:
        """The indices of the fidelity's levels that it knows: the last, and those whose runs it uses."""
        levels = self.mixture.encoding(self._modelled_space).run_levels
        return [] if levels is None else levels.tolist()

    @property
    def _is_part_of_a_basis(self) -> bool:
        return "mixture" in self._modules and (basis := self.mixture.basis()) is not None and basis.dropped.shape[1] > 1

    def hold(self, dataset: Dataset, process: Process | None = None) -> None:
        if self._is_part_of_a_basis and dataset.Y.shape[:-1] != self.dataset.Y.shape[:-1]:
            raise UnsupportedError(
                "These outputs share a basis with others that were dropped, and cannot take runs without them. "
                "Condition the whole model, or call fit() to model these alone."
            )
        if "mixture" in self._modules and self._varied_space.not_held_in(dataset.X):
            raise ValueError(
                "A new run has another value of an input that is held. Fit a new Emulator to all the runs."
            )
        if "mixture" in self._modules and not set(run_levels(self.space, dataset.X)) <= set(self.modelled_levels):
            raise ValueError(
                "A new run is at a level of the fidelity that is not modelled. Fit a new Emulator to all the runs."
            )
        super().hold(dataset, process)

    def with_runs(self, is_kept: Tensor) -> Self:
        if not self._is_part_of_a_basis:
            return super().with_runs(is_kept)
        model = deepcopy(self)
        choices = self.choices()
        assert choices.basis is not None
        basis = choices.basis._replace(dropped=choices.basis.dropped[:, is_kept])
        model.mixture = Mixture(replace(choices, basis=basis), int(self.mixture.chosen_on))
        model.dataset = self.dataset.keeping(is_kept)
        return model

    def log_likelihood(self) -> Tensor:
        if not self.dataset.has_gaps:
            return super().log_likelihood()
        return torch.stack([self.subset_output([i]).log_likelihood() for i in range(self.num_outputs)])

    def _condition(self) -> Process:
        return self.choices().posterior(Task(self.units.runs(self.dataset), self._noise, solver=self.solver))

    def _follow(self, process: Process, dataset: Dataset) -> Process:
        if not isinstance(process, Ensemble) or not self.has_known_noise:
            return process
        parts = process.parts.processes
        own = runs_of_parts(self.units.runs(dataset), process.rewarping, len(parts))
        return process.with_parts([self._noise.follow(*pair) for pair in zip(parts, own, strict=True)])

    @property
    def contradicted_gradients(self) -> list[str]:
        """The derivatives that were set aside, in words."""
        mask = self.choices().contradicted
        return [] if mask is None else contradictions(self, mask)

    @property
    def ties(self) -> list[Tie]:
        """The inputs that never varied apart from one another."""
        if self._ties is None:
            self._ties = [] if self.batch_shape or self._is_embedding else find_ties(self.space, self.dataset.sites)
        return self._ties

    def _check_points(self, X: Tensor, encoded: Tensor) -> None:
        if not self._is_embedding:
            warn_of_unknown_levels(self.space, X.detach(), self.modelled_levels)
            warn_of_far_points(self, self._varied_space, X.detach(), encoded.detach(), self.ties)
        else:
            warn_of_far_embeddings(X.detach(), self.dataset.sites.flatten(0, -2))

    def likelihood_noise(self, X: Tensor | None) -> Tensor:
        process = self.process(merged=True)
        return process.sites.variance if X is None else process.run_variance(self.units.rescale(X))

    def subset_output(self, idcs: list[int]) -> Self:
        model = super().subset_output(idcs)
        if self.num_outputs > 1:
            choices = self.choices()
            kept = list(idcs) if len(idcs) > 1 else idcs[0]
            pick = itemgetter((*[slice(None)] * len(self.batch_shape), kept))
            if choices.basis is None:
                choices = map_tensors(pick, choices).in_use()
            else:
                basis = choices.basis.keeping(kept, self.units.runs(self.dataset).y)
                choices = replace(choices, encoding=map_tensors(pick, choices.encoding), basis=basis)
            model.mixture = Mixture(choices, int(self.mixture.chosen_on))
        return model

    @property
    def models(self) -> list[Self]:
        """A model of each output, if some runs lack some. Release 0.2.0 gave a campaign's model as such a list."""
        if not self.dataset.has_gaps:
            raise AttributeError("models")
        return [self.subset_output([i]) for i in range(self.num_outputs)]

    def keep_outputs(self, indices: list[int]) -> None:
        """Do nothing: `subset_output` needs the dropped outputs too."""

    def _check_not_fantasy(self, verb: str) -> None:
        self._refuse_fantasies(self.mixture.box.shape[:-2], verb)

    def stored_needs(self) -> list[str]:
        candidates = [f"candidate {name}" for name in self.choices().candidates]
        parts = {NEED: self.reduction, SIZES_NEED: self.mixture.sizes()}
        return [*super().stored_needs(), *candidates, *(name for name, part in parts.items() if part is not None)]

    @property
    def has_known_noise(self) -> bool:
        return self._noise.is_known
