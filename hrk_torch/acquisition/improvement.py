"""The criterion for optimisation."""

import torch
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.acquisition.base import Criterion, in_order
from hrk_torch.core.numerics.linalg import concatenate
from hrk_torch.core.numerics.student import log_improvement

MOST_TRIED = 1_000  # of the best sites, among which a model with neighbours seeks its incumbent


class ExpectedImprovement(Criterion):
    """The expected gain over the best fitted mean at the sites (Binois and Gramacy 2021, 4.2 and appendix A).

    That incumbent suits noisy runs as well as exact ones. A t process gets the Student-t form. `criterion` is
    the expected gain, summed over a batch, and `forward` is its logarithm, computed without underflow.

    Args:
        model: A fitted model with one output.
        maximize: Whether larger responses are better.
        X_pending: Runs that have begun but not finished.
    """

    def __init__(self, model: Model, maximize: bool = True, *, X_pending: Tensor | None = None) -> None:
        super().__init__(model)
        self.maximize = maximize
        self.X_pending = X_pending

    def _signed(self, mean: Tensor) -> Tensor:
        return mean if self.maximize else -mean

    def _prepare(self) -> None:
        sites = self._process.sites
        if self._process.width < sites.y.shape[-1] > MOST_TRIED:  # a prediction at every site would take too long
            sites = sites.at(self._signed(sites.y).topk(MOST_TRIED).indices.unique())
        self._incumbent = self._signed(self._process.moments(sites.X)[0]).amax(-1, keepdim=True)

    def _score(self, X: Tensor) -> Tensor:
        batch = in_order(self._process, X)
        mean = self._signed(batch.projection.mean)
        deviation = batch.variance.sqrt()
        incumbents = concatenate([self._incumbent, mean[..., :-1]], -1).cummax(-1).values
        return torch.logsumexp(deviation.log() + log_improvement((mean - incumbents) / deviation, self._process.df), -1)

    def _quantity(self, X: Tensor) -> Tensor:
        return self._score(X).exp() * self._observed.unit
