"""BoTorch's criteria that take any posterior for a Gaussian, and would be wrong in silence on some of ours.

They read a mean and a variance, which look like anyone's reading them, and BoTorch has no hook by which a model
could object. So a model whose posterior is not Gaussian looks at who has asked for it.
"""

import inspect
import warnings

from botorch.acquisition import AcquisitionFunction, analytic
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.max_value_entropy_search import MaxValueBase
from botorch.acquisition.multi_objective.analytic import ExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.joint_entropy_search import LowerBoundMultiObjectiveEntropySearch
from botorch.acquisition.multi_objective.predictive_entropy_search import qMultiObjectivePredictiveEntropySearch
from botorch.exceptions import BotorchWarning, UnsupportedError

ENTROPY = (
    MaxValueBase,
    qJointEntropySearch,
    LowerBoundMultiObjectiveEntropySearch,
    qMultiObjectivePredictiveEntropySearch,
)
ANALYTIC = (analytic.AnalyticAcquisitionFunction, ExpectedHypervolumeImprovement)
MOMENTS_ONLY = (analytic.PosteriorMean, analytic.ScalarizedPosteriorMean, analytic.PosteriorStandardDeviation)


def asking_criterion() -> AcquisitionFunction | None:
    """Return the innermost criterion that has a method under way, in whatever module its class is."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_varnames[:1] == ("self",) and isinstance(frame.f_locals.get("self"), AcquisitionFunction):
            return frame.f_locals["self"]
        frame = frame.f_back
    return None


def check_under_warp(criterion: AcquisitionFunction | None) -> None:
    """Object to a criterion that needs a Gaussian, where the response's transform is not linear."""
    fault = f"{type(criterion).__name__} takes the posterior for a Gaussian, and this model's is skewed by a transform"
    if isinstance(criterion, ENTROPY):
        raise UnsupportedError(
            f"{fault}, so its gains would mean nothing. No transform changes them: use HRK, on log Y if need be."
        )
    if isinstance(criterion, ANALYTIC) and not isinstance(criterion, MOMENTS_ONLY):
        warnings.warn(
            f"{fault}, so its values can be far off. Use a Monte Carlo criterion such as qLogExpectedImprovement, or "
            "hrk_torch.ExpectedImprovement.",
            BotorchWarning,
            stacklevel=3,
        )
