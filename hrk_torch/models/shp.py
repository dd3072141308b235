"""The stochastic heteroskedastic process."""

import math
import warnings
from dataclasses import replace
from typing import Any, Unpack

import torch
from botorch.exceptions import BotorchWarning
from botorch.utils.types import DEFAULT
from torch import Tensor

from hrk_torch.checks import Array, check_choice, check_count, check_number
from hrk_torch.core.gaussian import KrigingProcess
from hrk_torch.core.mixture import MixtureProcess, Sampling
from hrk_torch.core.process import Data, Prior, Process
from hrk_torch.core.volatility import latent_correlation, unconditional_correlation
from hrk_torch.core.volatility_fit import LEAST_NUGGET, estimate_volatility
from hrk_torch.models.base import KrigingModel
from hrk_torch.models.fitting import check_fitted, fit_kriging, named_search
from hrk_torch.models.settings import Options
from hrk_torch.models.state import InputTransformOption, OutcomeTransformOption
from hrk_torch.modules.state import assign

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
        super().__init__(train_X, train_Y, train_Yvar, input_transform, outcome_transform, **options)
        check_choice(predictor, "predictor", ("best", "linear"))
        check_count(draws, "draws", 2)
        check_count(knots, "knots")
        check_count(seed, "seed", 0)
        if isotropic and self._settings.kernel is None:
            raise ValueError(
                "isotropic applies to the named kernels. Give your own kernel a single lengthscale instead."
            )
        self.isotropic, self.predictor = bool(isotropic), predictor
        self.draws, self.knots, self.seed = int(draws), int(knots), int(seed)
        self._fixed_tau = None if tau is None else check_number(tau, "tau")
        sites = self._sites().detach()
        self.register_buffer("volatility", torch.full_like(self.nugget, 1.0 if tau is None else tau))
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
        process = self._process()
        mixture = process if isinstance(process, MixtureProcess) else self._mixture(self._prior(), process.data)
        return mixture.effective_sample_size.detach()

    def _constructor_options(self) -> dict[str, Any]:
        return {**super()._constructor_options(), "tau": self._fixed_tau}

    def _sampling(self) -> Sampling:
        return Sampling(self.volatility.clone(), self.volatility_lengthscale.clone(), self.draws, self.knots, self.seed)

    def _mixture(self, prior: Prior, data: Data) -> MixtureProcess:
        process = MixtureProcess(replace(prior, named=None), data, self._sampling())
        check_fitted(process.draws.log_likelihood)
        return process

    def _condition_prior(self, prior: Prior, data: Data) -> Process:
        if self.predictor == "best":
            return self._mixture(prior, data)
        sampling = self._sampling()

        def correlation(first: Tensor, second: Tensor) -> Tensor:
            latent = latent_correlation(first, second, sampling.lengthscale)
            return unconditional_correlation(prior.correlation(first, second), latent, sampling.tau)

        variance = prior.variance * (sampling.tau.square() / 2).exp()
        return KrigingProcess(replace(prior, correlation=correlation, variance=variance, named=None), data)

    def _fit(self, warm_start: KrigingModel | None) -> None:
        search = named_search(self, isotropic=self.isotropic)
        stationary = fit_kriging(self, warm_start, search).fit
        if self._settings.nugget is None:
            self.log_nugget.clamp_(min=math.log(LEAST_NUGGET))
        result = estimate_volatility(stationary, search, self._sampling(), self._fixed_tau, self.nugget.flatten())
        if result.parameters is not None:
            self.covar_module.base_kernel.set_values(result.parameters)
        assign(self.covar_module.log_outputscale, result.variance.log().view_as(self.volatility))
        assign(self.volatility, result.sampling.tau.view_as(self.volatility))
        assign(self.volatility_lengthscale, result.sampling.lengthscale.view_as(self.volatility_lengthscale))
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
