"""The two ways to state a campaign's inputs, and all that follows from which it was."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

from botorch.models.model import Model
from torch import Tensor

from hrk_torch.campaign.goals.spec import GoalSpec
from hrk_torch.campaign.proposing.modeller import Builder, with_space
from hrk_torch.campaign.records.results import SPACE_FORM
from hrk_torch.core.solvers.vecchia import NEIGHBORS
from hrk_torch.emulator import Emulator
from hrk_torch.emulator.encoding import check_inputs
from hrk_torch.emulator.model import EXACT_TO
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.models.kriging import HRK
from hrk_torch.models.noisy import HetGP


class Preset(ABC):
    """What the form of `bounds` decides."""

    has_names: ClassVar[bool]  # whether runs and results are dicts

    @abstractmethod
    def builder(self, own: Builder | None, space: Space, noisy: bool, robust: bool) -> Builder:
        """Return what builds the models, given any callable of the user's."""

    @abstractmethod
    def most_for_search(self, d: int) -> int | None:
        """Return the largest first design of a search for an optimum in d inputs, if it sets one."""

    @abstractmethod
    def in_users_form(self, X: Tensor, space: Space) -> Any:
        """Return `q x d` points as the user writes them."""


class NamedSpace(Preset):
    """A dict of inputs: runs are dicts, there may be several outputs, and the model is an `Emulator`."""

    has_names = True

    def builder(self, own: Builder | None, space: Space, noisy: bool, robust: bool) -> Builder:
        if own is not None and robust:
            raise ValueError("robust=True is an option of the default model. Leave it out, or leave out model.")
        if own is not None:
            return with_space(own, space)
        check_inputs(space, what="The space")
        return partial(Emulator, space=space, noisy=noisy, robust=robust)

    def most_for_search(self, d: int) -> int:
        return 2 * d + 4

    def in_users_form(self, X: Tensor, space: Space) -> Any:
        return space.records(X)


class PlainBounds(Preset):
    """A box or a pool of numbers, as in the paper: runs are tensors, with one response, and the model is `HRK`."""

    has_names = False

    def builder(self, own: Builder | None, space: Space, noisy: bool, robust: bool) -> Builder:
        if robust:
            raise ValueError(f"robust=True needs a space, whose model is an Emulator. {SPACE_FORM}")
        if own is not None:
            return own
        check_inputs(space, what="The space")
        return partial(_plain_model, noisy)

    def most_for_search(self, d: int) -> None:
        return None

    def in_users_form(self, X: Tensor, space: Space) -> Tensor:
        return X


def _plain_model(
    noisy: bool, X: Tensor, Y: Tensor, gradients: Tensor | None = None, train_Yvar: Tensor | None = None
) -> Model:
    """It is fitted at every step, so it is exact only for fewer sites than usual."""
    if train_Yvar is not None:
        return HRK(X, Y, train_Yvar, gradients=gradients)
    if gradients is not None:
        return HRK(X, Y, noise="constant" if noisy else "unlikely", gradients=gradients)
    neighbors = NEIGHBORS if len(X.unique(dim=0)) > EXACT_TO else None
    return HetGP(X, Y, neighbors=neighbors) if noisy else HRK(X, Y, noise="unlikely", neighbors=neighbors)


def preset_of(bounds: object, spec: GoalSpec) -> Preset:
    """Return the preset for a campaign's first argument."""
    if isinstance(bounds, Mapping | Space):
        return NamedSpace()
    if spec.declared:
        raise ValueError(f"outputs needs a space, whose model is an Emulator. {SPACE_FORM}")
    if spec.outputs:
        raise ValueError(f"output and constraints need a space, as several goals do. {SPACE_FORM}")
    return PlainBounds()
