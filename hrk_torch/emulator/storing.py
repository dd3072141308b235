"""An `Emulator`'s choices as the state of torch modules, so that they move, copy and load as any model's do."""

from collections.abc import Iterator
from dataclasses import is_dataclass
from typing import Any

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor, nn
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

from hrk_torch.core.fitting.specification import Fit
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.kernels.maps import Bend
from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.core.posterior.basis import OutputBasis
from hrk_torch.core.posterior.levels import LevelSizes
from hrk_torch.core.posterior.prior import GradientModel, RationalDenominator
from hrk_torch.core.posterior.warp import Warp
from hrk_torch.emulator.choices import Choices, Fitted
from hrk_torch.emulator.choosing.candidates import CANDIDATES
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.modules.state import SizedByData

OPTIONAL_PARTS = ("departure", "basis", "contradicted", "sizes")  # of the `Choices`


class ResponseWarp(SizedByData, OutcomeTransform):
    """A `Warp` of each output, as BoTorch's outcome transform. Its tensors are `batch x 1 x m`."""

    power: Tensor
    is_positive: Tensor
    is_increasing = True
    is_same_everywhere = True

    def __init__(self, warp: Warp) -> None:
        super().__init__()
        for name, tensor in warp._asdict().items():
            self.register_buffer(name, tensor.clone())
        self.eval()

    @property
    def warp(self) -> Warp:
        """The map itself."""
        return Warp(*(getattr(self, name) for name in Warp._fields))

    @property
    def _is_linear(self) -> bool:
        return not ((self.power != 1) | self.is_positive).any()

    def forward(self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        if (wrong := self.is_positive & (Y <= 0)).any():
            raise ValueError(
                f"Y is not above 0 in row(s) {listing(wrong.nonzero()[:, -2].unique().tolist())}, but the runs were "
                "all positive and the response is modelled so. Fit a new Emulator to all the runs."
            )
        warped, slope = self.warp.forward(Y)
        return warped, None if Yvar is None else Yvar * slope.square()

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        restored, slope = self.warp.prepared().inverse(Y)
        return restored, None if Yvar is None else Yvar / slope.square()

    def subset_output(self, idcs: list[int]) -> "ResponseWarp":
        return ResponseWarp(map_tensors(lambda tensor: tensor[..., idcs], self.warp))


def _leaves(record: Any, path: str) -> Iterator[tuple[str, Tensor]]:
    """Yield every tensor within a record, under the names that lead to it."""
    if isinstance(record, Tensor):
        yield path, record
        return
    if isinstance(record, tuple):
        record = dict(zip(getattr(record, "_fields", range(len(record))), record, strict=True))
    elif is_dataclass(record):
        record = vars(record)
    for name, part in record.items() if isinstance(record, dict) else ():
        yield from _leaves(part, f"{path}/{name}")


def _nested(tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Undo `_leaves`, to dicts within dicts."""
    tree: dict[str, Any] = {}
    for path, tensor in tensors.items():
        *parents, name = path.split("/")
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent, {})
        branch[name] = tensor
    return tree


def _as_of_version_3(tensors: dict[str, Tensor]) -> Iterator[tuple[str, Tensor]]:
    """Rename what release 0.2.0 stored. It had the bends as rows of one tensor, and the noise's state in the fit."""
    for path, tensor in tensors.items():
        name, _, rest = path.partition("/")
        if rest == "kernel/bend":
            yield from _leaves(tuple(Bend(*rows.unbind(-2)) for rows in tensor.split(4, -2)), f"{name}/kernel/bends")
        elif rest == "is_noisy":
            yield f"{name}/noise/found_noise", tensor
        else:
            yield (f"{name}/noise/{rest}" if rest.startswith("latent/") else path), tensor


def _fitted(name: str, stored: dict[str, Any]) -> Fitted:
    fields = dict(stored)
    kernel = dict(stored["kernel"])
    kernel["bends"] = tuple(Bend(**bend) for _, bend in sorted(kernel.get("bends", {}).items()))
    fields["kernel"] = Stationary(CANDIDATES[name].structure.correlation, **kernel)
    fields["noise"] = (
        {path.removeprefix("/"): tensor for path, tensor in _leaves(stored["noise"], "")} if "noise" in stored else {}
    )
    if "denominator" in stored:
        fields["denominator"] = RationalDenominator(**stored["denominator"])
    if "gradients" in stored:
        fields["gradients"] = GradientModel(**stored["gradients"])
    weight = fields.pop("weight")
    warp = fields.pop("warp", None)
    return Fitted(Fit(**fields), weight, warp and Warp(**warp))


class Mixture(nn.Module):
    """All the choices but the common scale of the response. Its buffers are those of the loaded state."""

    box: Tensor
    is_log: Tensor
    chosen_on: Tensor  # the number of sites on which the choices were made

    def __init__(self, choices: Choices, chosen_on: int) -> None:
        super().__init__()
        box = choices.encoding.box
        is_log = choices.encoding.is_log
        tensors = {"box": box, "is_log": is_log, "chosen_on": box.new_tensor(chosen_on).long()}
        tensors.update(_leaves(choices.encoding.run_levels, "run_levels"))
        for name, one in choices.candidates.items():
            tensors.update(
                [(f"{name}/weight", one.weight), *_leaves(one.fit, name), *_leaves(one.warp, f"{name}/warp")]
            )
        for name in OPTIONAL_PARTS:
            tensors.update(_leaves(getattr(choices, name), name))
        self._take(tensors)

    def _take(self, tensors: dict[str, Tensor]) -> None:
        self._buffers.clear()
        self._encoding: Encoding | None = None
        for name in sorted(tensors):
            self.register_buffer(name, tensors[name].detach().clone())

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        own = {key.removeprefix(prefix): state_dict.pop(key) for key in list(state_dict) if key.startswith(prefix)}
        if own:
            tensors = {name: value.to(self.box.device) for name, value in _as_of_version_3(own)}
            _check_whole(tensors)
            self._take(tensors)
            state_dict.update({prefix + name: value for name, value in tensors.items()})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def encoding(self, space: Space) -> Encoding:
        """Return the map of the inputs."""
        if self._encoding is None or self._encoding.box is not self.box or self._encoding.space != space:
            self._encoding = Encoding(space, self.box, self.is_log, self._buffers.get("run_levels"))
            with torch.inference_mode(False), temporarily_clear_interpreter_stack():  # it outlives the caller's modes
                self._encoding.prepare()
        return self._encoding

    def basis(self) -> OutputBasis | None:
        """Return what the outputs share, if anything."""
        if "basis/loadings" not in self._buffers:
            return None
        return OutputBasis(*(self.get_buffer(f"basis/{name}") for name in OutputBasis._fields))

    def sizes(self) -> LevelSizes | None:
        """Return the map of a fidelity's levels, if there is one."""
        if "sizes/size" not in self._buffers:
            return None
        return LevelSizes(self.get_buffer("sizes/shift"), self.get_buffer("sizes/size"))

    def choices(self, space: Space, warp: Warp) -> Choices:
        """Return the choices, whose tensors are the buffers themselves."""
        tree = _nested(dict(self.named_buffers()))
        # Candidates with the same correlation function are evaluated together, if they are neighbours.
        names = sorted(
            tree.keys() & CANDIDATES.keys(),
            key=lambda name: (type(CANDIDATES[name].structure.correlation).__name__, name),
        )
        candidates = {name: _fitted(name, tree[name]) for name in names}
        parts = tree.get("departure"), self.basis(), tree.get("contradicted"), self.sizes()
        return Choices(self.encoding(space), warp, candidates, *parts)


def _check_whole(tensors: dict[str, Tensor]) -> None:
    """Refuse a state of which this version would use only a part."""
    tree = _nested(tensors)
    if unknown := tree.keys() - {"box", "is_log", "chosen_on", "run_levels", *OPTIONAL_PARTS, *CANDIDATES}:
        raise ValueError(
            f"The stored Emulator has the part(s) {listing(map(repr, sorted(unknown)))}, which this version of "
            "hrk_torch does not know, and would predict wrongly without. Upgrade hrk_torch to open it."
        )
    try:
        weights = [_fitted(name, tree[name]).weight for name in CANDIDATES if name in tree]
    except (TypeError, KeyError) as error:
        raise ValueError(
            f"The stored Emulator has a candidate of a form that this version of hrk_torch does not know ({error}). "
            "Upgrade hrk_torch to open it."
        ) from None
    if not weights or ((torch.stack(weights).sum(0) - 1).abs() > 1e-6).any():
        raise ValueError(
            "The weights of the stored Emulator do not add up to 1, so a part is lost. Restore it from a copy."
        )
