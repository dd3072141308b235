"""Which runs are feasible, and which of those are best."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from botorch.models.model import Model
from botorch.utils.multi_objective import is_non_dominated
from torch import Tensor

from hrk_torch.campaign.goals.spec import GoalSpec
from hrk_torch.campaign.records.ledger import History
from hrk_torch.emulator.model import Emulator
from hrk_torch.inputs.spaces.space import Space


class Incumbents(NamedTuple):
    """The runs that lie in the space and meet the constraints.

    Attributes:
        X: Their `n x d` inputs.
        outputs: Their values of each output.
        signs: The outputs to improve, each with the factor that makes a better value larger.
        target: A value, if it is the distance from that which is to improve.
    """

    X: Tensor
    outputs: dict[str, Tensor]
    signs: dict[str, int]
    target: float | None

    @classmethod
    def of(
        cls, spec: GoalSpec, history: History, space: Space, model_of: Callable[[str], Model] | None
    ) -> "Incumbents":
        """Judge the runs. Given models, as for noisy runs, their means stand for the outputs that the goal needs."""
        names = list(history.outputs)
        needed = spec.needed(names, 0)
        is_whole = torch.stack([history.outputs[name].isfinite() for name in needed]).all(0)
        outputs = dict(history.outputs)
        if model_of is not None and is_whole.any():
            outputs |= {name: _fitted(model_of(name), history.X) for name in needed}
        is_kept = is_whole & spec.is_feasible(outputs) & space.holds(history.X)
        return cls(
            history.X[is_kept], {name: y[is_kept] for name, y in outputs.items()}, spec.signs(names), spec.threshold
        )

    @property
    def objectives(self) -> Tensor:
        """The `n x m` values of the outputs to improve."""
        return torch.stack([self.outputs[name] for name in self.signs], -1)

    @property
    def _merits(self) -> Tensor:
        values = self.objectives if self.target is None else (self.objectives - self.target).abs()
        return values * self.X.new_tensor(list(self.signs.values()))

    def _at(self, rows: Tensor) -> "Incumbents":
        return Incumbents(self.X[rows], {name: y[rows] for name, y in self.outputs.items()}, self.signs, self.target)

    def leaders(self, count: int) -> "Incumbents":
        """Return the best few in the first output, from the best down."""
        return self._at(self._merits[:, 0].argsort(descending=True, stable=True)[:count])

    def front(self) -> "Incumbents":
        """Return those that no other beats, each point once, from the best in the first output down."""
        unbeaten = self._at(is_non_dominated(self._merits, deduplicate=False))
        is_repeat = (unbeaten.X[:, None] == unbeaten.X).all(-1).tril(-1).any(-1)
        return unbeaten._at(~is_repeat).leaders(len(self.X))  # noqa: SLF001

    def in_words(self) -> str:
        """Say how it stands, for a progress bar."""
        if not len(self.X):
            return "none feasible"
        if len(self.signs) > 1:
            return f"{len(self.front().X)} on the front"
        return f"best {float(self.leaders(1).objectives):.6g}"


@torch.no_grad()
def _fitted(model: Model, X: Tensor) -> Tensor:
    return (model.predict(X).mean if isinstance(model, Emulator) else model.posterior(X).mean)[:, 0]
