"""The transform of each response, as BoTorch's outcome transform."""

from typing import Any

from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor

from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.core.posterior.warp import Link, Warp
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.modules.state import SizedByData


class ResponseWarp(SizedByData, OutcomeTransform):
    """A `Warp` of each output, and any `Link` before it. Their tensors are `batch x 1 x m`."""

    power: Tensor
    is_positive: Tensor
    is_increasing = True
    is_same_everywhere = True

    def __init__(self, warp: Warp, link: Link | None = None) -> None:
        super().__init__()
        for name, tensor in (warp._asdict() | ({} if link is None else link._asdict())).items():
            self.register_buffer(name, tensor.clone())
        self.eval()

    @property
    def warp(self) -> Warp:
        """The map itself."""
        return Warp(*(getattr(self, name) for name in Warp._fields))

    @property
    def link(self) -> Link | None:
        """The map of any bounds and chances."""
        return Link(*(getattr(self, name) for name in Link._fields)) if "floor" in self._buffers else None

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        for name in Link._fields:
            self._buffers.pop(name, None)
            if prefix + name in state_dict:
                self.register_buffer(name, state_dict[prefix + name].to(self.power.device, copy=True))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    @property
    def _is_linear(self) -> bool:
        return self.link is None and not ((self.power != 1) | self.is_positive).any()

    def forward(self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        if (link := self.link) is not None:
            Y = link.forward(Y)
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
        if (link := self.link) is not None:
            restored = link.inverse(restored)
        return restored, None if Yvar is None else Yvar / slope.square()

    def subset_output(self, idcs: list[int]) -> "ResponseWarp":
        return ResponseWarp(*map_tensors(lambda tensor: tensor[..., idcs], (self.warp, self.link)))
