"""Criteria for an emulator that is accurate everywhere."""

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.acquisition.base import Criterion, in_order
from hrk_torch.acquisition.belief import belief_of
from hrk_torch.acquisition.integration import ExactIntegral, IntegrationRegion
from hrk_torch.core.numerics.geometry import Seed
from hrk_torch.core.numerics.linalg import TINY, concatenate, diagonal
from hrk_torch.inputs.arrays.checks import Array, check_count


class ALM(Criterion):
    """The posterior variance (Wang and Joseph 2025, eq. 17). A batch scores the determinant of its covariance.

    `criterion` is that variance or determinant, and `forward` is its logarithm.

    Args:
        model: A fitted model with one output.
        X_pending: Runs that have begun but not finished.

    Examples:
        >>> import torch
        >>> from botorch.optim import optimize_acqf
        >>> from hrk_torch import HRK
        >>> X = torch.tensor([[0.0], [1], [2], [3], [9], [10]], dtype=torch.float64)
        >>> criterion = ALM(HRK(X, X.sin()).fit())
        >>> x, _ = optimize_acqf(criterion, X[[0, -1]], q=1, num_restarts=4, raw_samples=64)
        >>> 3 < x.item() < 9  # in the gap
        True
    """

    def __init__(self, model: Model, *, X_pending: Tensor | None = None) -> None:
        super().__init__(model)
        self.X_pending = X_pending

    def _score(self, X: Tensor) -> Tensor:
        return in_order(self._process, X).variance.log().sum(-1)

    def _quantity(self, X: Tensor) -> Tensor:
        return (self._score(X) + 2 * X.shape[-2] * self._observed.unit.log()).exp()


class IMSPE(Criterion):
    """The mean posterior variance over a region, after runs at the candidates (Binois and Gramacy 2021, eq. 11).

    `criterion` is that mean, to be minimised. `forward` is the logarithm of the share that the runs remove.

    Args:
        model: A fitted model with one output.
        bounds: The `2 x d` box to average over.
        horizon: How many replicates follow the candidates, each at the best site. Exact runs have none.
        points: `n x d` points to average over, in place of the box.
        weights: Their weights.
        X_pending: Runs that have begun but not finished.
    """

    def __init__(
        self,
        model: Model,
        bounds: Array | None = None,
        horizon: int = 0,
        *,
        points: Array | None = None,
        weights: Array | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        check_count(horizon, "horizon", 0)
        super().__init__(model)
        self.horizon = horizon if self._observed.is_noisy else 0
        self._region = IntegrationRegion(self._observed, bounds, points, weights)
        self.X_pending = X_pending

    @property
    def is_exact(self) -> bool:
        """Whether the integrals are in closed form, and not sums over nodes."""
        return isinstance(self._integral, ExactIntegral)

    @property
    def current(self) -> Tensor:
        """The mean posterior variance before any candidate is run, in units of Y squared."""
        return self._integral.total * self._observed.unit.square()

    @property
    def _width(self) -> int:
        return max(self._process.width, len(self._region.weights))

    def _prepare(self) -> None:
        process = self._process
        integral = self._region.integral(self._process)
        self._integral = integral
        if self.horizon:
            self._sites = process.project(process.sites.X)
            self._site_features = integral.features(self._sites)
            self._site_noise = process.update_noise(self._sites)
            self._among_sites = torch.stack(
                [process.joint_covariance(self._sites), integral.gram(self._site_features, self._site_features)], -3
            )

    def _gain(self, X: Tensor) -> Tensor:
        """Add the runs one by one, by rank-one updates of the covariance C and of its integrated square G."""
        process = self._process
        integral = self._integral
        q = X.shape[-2]
        new = process.project(X)
        features = integral.features(new)
        noise = process.update_noise(new)
        squares = integral.gram(features, features)
        if q == 1 and not self.horizon:
            return (squares[..., 0] / (new.variance + noise))[..., 0]

        rows = torch.stack([process.joint_covariance(new), squares], -3)  # of C and G, for the new points
        diagonals = diagonal(rows)
        if self.horizon:
            cross = torch.stack(
                [process.covariance(new, self._sites), integral.gram(features, self._site_features)], -3
            )
            rows = torch.cat([rows, cross], -1)
            noise = concatenate([noise, self._site_noise], -1)
            diagonals = concatenate([diagonals, diagonal(self._among_sites)], -1)
        variance, square = diagonals.unbind(-2)
        updates: list[tuple[Tensor, Tensor]] = []
        total = torch.zeros_like(variance[..., 0])
        places = torch.arange(variance.shape[-1], device=X.device)

        for step in range(q + self.horizon):
            spread = variance.clamp_min(0) + noise
            gains = square / spread
            pick = (places == (step if step < q else gains.argmax(-1, keepdim=True))).to(gains)

            def picked(values: Tensor, pick: Tensor = pick) -> Tensor:
                return (values * pick).sum(-1, keepdim=True)

            columns = (pick[..., None, None, :q] @ rows)[..., 0, :]
            if step >= q:
                to_sites = torch.einsum("...i,...kij->...kj", pick[..., q:], self._among_sites)
                columns = columns + torch.cat([(pick[..., None, None, q:] * cross).sum(-1), to_sites], -1)
            c, g = columns.unbind(-2)
            for u, v in updates:  # C has lost u u', and G has lost u v' + v u'
                c = c - u * picked(u)
                g = g - u * picked(v) - v * picked(u)
            root = picked(spread).sqrt()
            gain = picked(gains)
            u = c / root
            v = (g - c * gain / 2) / root
            updates.append((u, v))
            variance = variance - u * u
            square = square - 2 * u * v
            total = total + gain[..., 0]
        return total

    def _score(self, X: Tensor) -> Tensor:
        return (self._gain(X) / self._integral.total).clamp_min(TINY).log()

    def _quantity(self, X: Tensor) -> Tensor:
        return (self._integral.total - self._gain(X)).clamp_min(0) * self._observed.unit.square()

    def worth(self, score: Tensor) -> Tensor:
        return score.exp() * self._integral.total


def sample_by_variance(model: Model, candidates: Array, q: int, seed: Seed = None) -> Tensor:
    """Draw q distinct rows of the `n x d` candidates, with probability proportional to the posterior variance.

    This is the adaptive sampling of Wang, Huang, Breidt and Davis (2008, section 4.1).
    """
    check_count(q, "q")
    belief = belief_of(model)
    candidates = belief.as_points(candidates, "candidates")
    if candidates.dim() != 2 or belief.process.sites.y.dim() != 1 or q > len(candidates):
        raise ValueError(
            f"Cannot draw q={q} from candidates of shape {tuple(candidates.shape)}. Pass q or more rows, and no batch."
        )
    with torch.no_grad():
        variance = belief.process.moments(belief.units.points(candidates))[1].cpu().numpy()
    return candidates[
        np.random.default_rng(seed).choice(len(candidates), q, replace=False, p=variance / variance.sum()).tolist()
    ]
