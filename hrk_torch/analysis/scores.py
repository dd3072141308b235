"""Scores of predictions against true values. Each is a mean over all the entries."""

from torch import Tensor

from hrk_torch.inputs.arrays.checks import Array, as_columns, as_tensor, check_level
from hrk_torch.inputs.arrays.frames import check_same_rows, column_names
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.models.validation import LeftOut, validate


def _aligned(**arrays: Array) -> list[Tensor]:
    """Return columns of one shape: a vector against a column must not broadcast to a matrix."""
    check_same_rows(arrays)
    names = next((names for names in map(column_names, arrays.values()) if names and len(names) > 1), None)
    tensors = [as_columns(as_tensor(values, name, names=names), name).detach() for name, values in arrays.items()]
    if len({tensor.shape for tensor in tensors}) > 1 or not tensors[0].numel():
        shapes = ", ".join(f"{name} is {tuple(tensor.shape)}" for name, tensor in zip(arrays, tensors, strict=True))
        raise ValueError(f"The shapes differ or are empty: {shapes}. Pass one true value for each prediction.")
    return [tensor.to(tensors[0].device) for tensor in tensors]


def rmse(mean: Array, truth: Array) -> float:
    """Return the root mean squared error."""
    mean, truth = _aligned(mean=mean, truth=truth)
    return float((mean - truth).square().mean().sqrt())


def coverage(lower: Array, upper: Array, truth: Array) -> float:
    """Return the share of the true values that lie within their intervals."""
    lower, upper, truth = _aligned(lower=lower, upper=upper, truth=truth)
    return float(((lower <= truth) & (truth <= upper)).double().mean())


def interval_score(lower: Array, upper: Array, truth: Array, level: float = 0.95) -> float:
    """Return the intervals' width plus a charge for each miss (Gneiting and Raftery 2007). Lower is better."""
    check_level(level)
    lower, upper, truth = _aligned(lower=lower, upper=upper, truth=truth)
    return float((upper - lower + 2 / (1 - level) * (truth - truth.clamp(lower, upper)).abs()).mean())


def proper_score(mean: Array, variance: Array, truth: Array) -> float:
    """Return hetGP's score, `-(truth - mean)^2 / variance - log(variance)`. Higher is better.

    Against noisy runs, the variance must include the noise.
    """
    mean, variance, truth = _aligned(mean=mean, variance=variance, truth=truth)
    if (variance <= 0).any():
        raise ValueError("variance must be positive. Pass prediction.variance + prediction.noise_variance.")
    return float((-(truth - mean).square() / variance - variance.log()).mean())


def check_single(model: object) -> None:
    """Refuse anything but one of our models with one output and no batch."""
    if not isinstance(model, Surrogate) or model.member_shape:
        raise ValueError("This needs a model of hrk_torch with one output and no batch. See model.subset_output.")


def left_out_sites(model: Surrogate) -> LeftOut:
    """Compare the sites of one output with their predictions from the others, as vectors."""
    check_single(model)
    return validate(model).of_outputs(0)
