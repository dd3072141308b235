"""The stochastic heteroskedastic process."""

import math
import warnings
from dataclasses import replace
from typing import Any, Unpack

import torch
from botorch.exceptions import BotorchWarning
from botorch.utils.types import DEFAULT
from torch import Tensor

from hrk_torch.core.fitting.specification import Fit, Scale, Solver, Specification, prior_of
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.numerics.batches import snapshot
from hrk_torch.core.posterior.prior import Sampling
from hrk_torch.core.scales.volatile import VolatileScale
from hrk_torch.core.solvers.mixture import ImportanceSampling, LinearPredictor, MixtureProcess
from hrk_torch.inputs.arrays.checks import Array, check_choice, check_count, check_number
from hrk_torch.models.adapter.state import InputTransformOption, OutcomeTransformOption
from hrk_torch.models.base import KrigingModel
from hrk_torch.models.settings import Options
from hrk_torch.modules.state import assign

PREDICTORS: dict[str, Solver] = {"best": ImportanceSampling(), "linear": LinearPredictor()}
LEAST_EFFECTIVE_SIZE = 2.0


class SHP(KrigingModel):
    """Kriging whose scale `sigma * exp(tau * alpha(x) / 2)` is itself random (Wang, Huang, Breidt and Davis 2008).

    The posterior is a weighted mixture over draws of the Gaussian process alpha, and `scale` is the
    expected volatility. The runs must be exact. It takes the arguments of every model, and these:

    Args:
        isotropic: Whether all inputs share one lengthscale, as in the paper.
        tau: A strength of the volatility to hold fixed. Zero is ordinary kriging.
        predictor: "best" for the mixture (eq. 22-26), or "linear" for the cheaper predictor from eq. 6.
        draws: The size of the importance sample.
        knots: The number of knots on which the search for the latent mode begins (eq. 14).
        seed: The seed of the common random numbers.
    """

    _noises = ("none",)
    _supports_cache_root = False
    _extra_options = ("isotropic", "predictor", "draws", "knots", "seed")
    predictor = "best"
    volatility: Tensor
    volatility_lengthscale: Tensor

    def __init__(
        self,
        train_X: Array,
        train_Y: Array,
        train_Yvar: Array | None = None,
        input_transform: InputTransformOption = DEFAULT,
        outcome_transform: OutcomeTransformOption = DEFAULT,
        *,
        isotropic: bool = False,
        tau: float | None = None,
        predictor: str = "best",
        draws: int = 256,
        knots: int = 12,
        seed: int = 0,
        **options: Unpack[Options],
    ) -> None:
        if options.get("neighbors") is not None:
            raise ValueError("SHP takes no neighbors: each of its draws needs all the runs. Use HRK for many runs.")
        super().__init__(train_X, train_Y, train_Yvar, input_transform, outcome_transform, **options)
        check_choice(predictor, "predictor", PREDICTORS)
        check_count(draws, "draws", 2)
        check_count(knots, "knots")
        check_count(seed, "seed", 0)
        if isotropic and self.settings.kernel is None:
            raise ValueError(
                "isotropic applies to the named kernels. Give your own kernel a single lengthscale instead."
            )
        self.isotropic = bool(isotropic)
        self.predictor = str(predictor)
        self.draws = int(draws)
        self.knots = int(knots)
        self.seed = int(seed)
        self._fixed_tau = None if tau is None else check_number(tau, "tau")
        sites = self.sites().detach()
        self.register_buffer(
            "volatility", torch.full_like(self.nugget, 1.0 if self._fixed_tau is None else self._fixed_tau)
        )
        self.register_buffer(
            "volatility_lengthscale", torch.full_like(sites[..., 0, :], 0.3 * math.sqrt(sites.shape[-1]))
        )

    @property
    def tau(self) -> Tensor:
        """The strength of the volatility."""
        return self.volatility

    @property
    def effective_sample_size(self) -> Tensor:
        """How many equally weighted draws the importance sample is worth."""
        process = self.process()
        if not isinstance(process, MixtureProcess):
            prior = prior_of(self._specification(), snapshot(self._read()), self.units.runs(self.dataset))
            process = MixtureProcess(prior, process.sites)
        return process.effective_sample_size.detach()

    def constructor_options(self) -> dict[str, Any]:
        return {**super().constructor_options(), "tau": self._fixed_tau}

    def _family(self) -> Family:
        family = super()._family()
        if self.isotropic and family.tied_to is None:
            return replace(family, tied_to=torch.ones_like(self.volatility_lengthscale))
        return family

    def _scale(self) -> Scale:
        family = None if self._needs_autograd() else self._family()
        return VolatileScale(family, self._fixed_tau, self.draws, self.knots, self.seed)

    def _solver(self) -> Solver:
        return PREDICTORS[self.predictor]

    def _holding_frozen(self, specification: Specification) -> Specification:
        return replace(super()._holding_frozen(specification), widen=False)  # eq. 16 gives the variance

    def _read(self) -> Fit:
        sampling = Sampling(self.volatility, self.volatility_lengthscale, self.draws, self.knots, self.seed)
        return replace(super()._read(), volatility=sampling)

    def _show(self, result: Fit) -> None:
        super()._show(result)
        assert result.volatility is not None
        assign(self.volatility, result.volatility.tau)
        assign(self.volatility_lengthscale, result.volatility.lengthscale)
        size = float(self.effective_sample_size.min())
        if self.predictor == "best" and size < min(LEAST_EFFECTIVE_SIZE, 0.9 * self.draws):
            warnings.warn(
                f"SHP's importance sample has collapsed: its {self.draws} draws are worth {size:.1f}, so the "
                "variances are unreliable. Pass more draws or a smaller tau, or use HRK.",
                BotorchWarning,
                stacklevel=3,
            )

    def _fitted_facts(self) -> dict[str, Any]:
        return {"tau": self.tau, "effective_sample_size": self.effective_sample_size}
