"""The learnt chance that a run fails."""

import torch
from torch import Tensor

from hrk_torch.campaign.records.ledger import History
from hrk_torch.core.likelihoods.probit import Probit
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.inputs.spaces.space import Space

MOST_RUNS = 250  # of each outcome, the latest, from which it is learnt
TOLERATED = 0.1  # the chance that a proposal may have, beyond that of the safer runs


class Risk:
    """A classifier of the runs that have ended. Until there are both outcomes, the chance is the same everywhere."""

    def __init__(self, space: Space, history: History) -> None:
        passed = history.X[-MOST_RUNS:]
        failed = history.failed[-MOST_RUNS:]
        self.space = space
        self._share = (len(failed) + 0.5) / (len(history.X) + len(failed) + 1)
        self._encoding = Encoding.declared(space, passed.device)
        self._probit = None
        if len(passed) and len(failed):
            X = torch.cat([passed, failed])
            self._probit = Probit(self._encoding(X), torch.arange(len(X), device=X.device) >= len(passed))
        self._limit = TOLERATED + (float(self.chance(passed).quantile(0.25)) if len(passed) else 1.0)

    def _score(self, X: Tensor) -> Tensor:
        if self._probit is None:
            return torch.special.ndtri(torch.full_like(X[:, 0], self._share))
        return self._probit.score(self._encoding(X))

    def chance(self, X: Tensor) -> Tensor:
        """Return the chance of failure at each of `n x d` points."""
        return torch.special.ndtr(self._score(X))

    def log_success(self, X: Tensor) -> Tensor:
        """Return the logarithm of the chance that a run does not fail."""
        return torch.special.log_ndtr(-self._score(X))

    def tolerates(self, X: Tensor) -> Tensor:
        """Say which points are safe enough to propose. Failures that strike anywhere alike rule out none."""
        return self.chance(X) <= self._limit
