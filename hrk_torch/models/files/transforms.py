"""BoTorch's transforms as plain values, from which they can be built again. Their state is stored with the model's."""

from typing import Any

from botorch.models.transforms import ChainedInputTransform, ChainedOutcomeTransform, Log, Normalize, Standardize, Warp
from botorch.models.transforms.input import Log10
from botorch.utils.types import DEFAULT

from hrk_torch.models.units import RangeScaling

OWN = "own"  # marks a part that is the user's code, and must be passed to `load`
_TRANSFORMS = {
    c.__name__: c for c in (ChainedInputTransform, ChainedOutcomeTransform, Log, Log10, Normalize, Standardize, Warp)
}


def describe_transform(transform: Any) -> Any:
    """Return the name and the arguments that rebuild a transform."""
    kind = type(transform)
    if kind is RangeScaling:
        return {"name": "default"}
    if kind not in _TRANSFORMS.values():
        return None if transform is None else OWN
    if kind in (ChainedInputTransform, ChainedOutcomeTransform):
        parts = {name: describe_transform(part) for name, part in transform.items()}
        return OWN if OWN in parts.values() else {"name": kind.__name__, "parts": parts}
    if kind is Warp and next(transform.named_priors(), None):
        return OWN
    return {"name": kind.__name__, "arguments": _arguments(transform)}


def _arguments(transform: Any) -> dict[str, Any]:
    """Recover the constructor's arguments. BoTorch keeps most under their own names, after an underscore."""
    kind = type(transform)
    kept = {Log: ["outputs"], Standardize: ["m", "outputs", "min_stdv"], Warp: ["eps"]}.get(kind, [])
    arguments = {name: getattr(transform, f"_{name}") for name in kept}
    if kind is Standardize:
        arguments["batch_shape"] = transform.means.shape[:-2]
    elif kind is not Log:
        flags = "transform_on_train", "transform_on_eval", "transform_on_fantasize", "reverse"
        arguments |= {flag: getattr(transform, flag) for flag in flags}
        own = transform._normalize if kind is Warp else transform  # noqa: SLF001
        if kind is not Log10:
            box = own.get_init_args()
            arguments |= {"d": box["d"], "bounds": box["bounds"], "batch_shape": transform.batch_shape}
        arguments["indices"] = own.indices.tolist() if hasattr(own, "indices") else None
    return arguments


def rebuild(description: dict[str, Any] | None) -> Any:
    """Undo `describe_transform`."""
    if description is None or description["name"] == "default":
        return description and DEFAULT
    arguments = description.get("arguments") or {name: rebuild(part) for name, part in description["parts"].items()}
    return _TRANSFORMS[description["name"]](**arguments)
