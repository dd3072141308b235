"""What a goal and a search are told, and what one hands to the other."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.campaign.proposing.domain import Domain
from hrk_torch.campaign.proposing.risk import Risk
from hrk_torch.campaign.records.ledger import History
from hrk_torch.core.numerics.programme import Programme

RUNS_PER_REPEAT = 40  # so that the number of sites, and the time, grow with the logarithm of the runs


@dataclass(frozen=True)
class Step:
    """The state from which the next runs are chosen.

    Attributes:
        history: The runs. Those that lack an output which the goal needs count as failed.
        models: A model of each of those outputs, with the goal's own first.
        joint_model: Fits one model of them all or, if outputs are emulated in turn, of every output.
        domain: Where runs may be.
        noisy: Whether they may be repeated.
        rng: The step's random numbers.
        budget: How many runs there may be in all.
        size: How many this step may choose.
    """

    history: History
    models: dict[str, Model]
    joint_model: Callable[[], Model]
    domain: Domain
    noisy: bool
    rng: np.random.Generator
    budget: float
    size: int

    @property
    def model(self) -> Model:
        """The model of the goal's output, or of its first."""
        return next(iter(self.models.values()))

    @property
    def number(self) -> int:
        """How many runs have begun."""
        return len(self.history.started)

    @cached_property
    def risk(self) -> Risk | None:
        """The chance of failure, once some run has failed."""
        return Risk(self.domain.space, self.history) if len(self.history.failed) else None

    def repeated(self, x: Tensor) -> Tensor:
        """Return the runs to make at a `1 x d` point. The more noisy runs there are, the more go to each point."""
        count = min(max(self.number // RUNS_PER_REPEAT, 1), self.size) if self.noisy else 1
        return x.expand(count, -1)

    def allows(self, points: Tensor) -> Tensor:
        """Say which points are unlikely to fail and, if runs are exact, repeat none."""
        is_new = self.domain.gaps(points, self.history.spent(self.noisy)) > 0
        return is_new if self.risk is None else is_new & self.risk.tolerates(points)


class Target(NamedTuple):
    """What a search is to maximise.

    Attributes:
        criterion: Scores `n x 1 x d` points.
        near: Runs about which its peaks may be narrow.
        centre: The run about which a trust region lies, if the goal has one.
        is_logarithm: Whether adding the logarithm of a chance weighs the criterion by that chance.
        guide: A smooth problem whose solution lies beside a peak that is hard to reach.
        is_sparse: Whether the runs are too few for the model to be trusted far from the centre.
        scores_levels: Whether it gives a cheaper run's gain at the last level of a fidelity.
        options: The points among which to choose, if the goal has found some.
    """

    criterion: Callable[[Tensor], Tensor]
    near: Tensor | None = None
    centre: Tensor | None = None
    is_logarithm: bool = True
    guide: Programme | None = None
    is_sparse: bool = False
    scores_levels: bool = False
    options: Tensor | None = None
