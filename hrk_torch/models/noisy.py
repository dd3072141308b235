"""The models of hetGP (Binois and Gramacy 2021), for simulators whose runs are noisy."""

from dataclasses import replace
from typing import Unpack

from botorch.utils.types import DEFAULT

from hrk_torch.core.fitting.specification import Specification
from hrk_torch.inputs.arrays.checks import Array, check_number
from hrk_torch.models.adapter.state import InputTransformOption, OutcomeTransformOption
from hrk_torch.models.base import KrigingModel
from hrk_torch.models.kriging import OrdinaryKriging
from hrk_torch.models.settings import Options


class HomGP(OrdinaryKriging):
    """Ordinary kriging with constant noise. Its cost depends on the distinct sites, not on the runs."""

    _noises = ("constant",)


class HetGP(OrdinaryKriging):
    """Ordinary kriging whose log noise variance is a second Gaussian process.

    Where constant noise explains the runs as well, the fit keeps that, and `noise_varies` is False.

    Examples:
        >>> import numpy as np
        >>> x = np.linspace(0, 10, 20).repeat(10)
        >>> y = np.sin(x) + 0.05 * (1 + x) * np.random.default_rng(0).normal(size=200)
        >>> model = HetGP(x, y).fit()
        >>> quiet, loud = model.predict([[1.0], [9.0]]).noise_variance
        >>> bool(loud > 5 * quiet)
        True
    """

    _noises = ("varying",)


class StudentProcess(KrigingModel):
    """A Student-t process (Shah, Wilson and Ghahramani 2014): its posterior is a t with `df + N` degrees of freedom.

    It takes the arguments of every model, and this:

    Args:
        df: The prior's degrees of freedom, above 2. One set of runs cannot identify them, so they are not fitted.
    """

    _supports_cache_root = False
    _extra_options = ("df",)

    def __init__(
        self,
        train_X: Array,
        train_Y: Array,
        train_Yvar: Array | None = None,
        input_transform: InputTransformOption = DEFAULT,
        outcome_transform: OutcomeTransformOption = DEFAULT,
        *,
        df: float = 3.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(train_X, train_Y, train_Yvar, input_transform, outcome_transform, **options)
        self.df = check_number(df, "df", least=2.0, inclusive=False)

    def _specification(self) -> Specification:
        return replace(super()._specification(), df=self.df)


class HomTP(StudentProcess):
    """A Student-t process with constant noise. It adds `df` to the arguments of `HomGP`."""

    _noises = ("constant",)


class HetTP(StudentProcess):
    """A Student-t process with varying noise. It adds `df` to the arguments of `HetGP`."""

    _noises = ("varying",)
