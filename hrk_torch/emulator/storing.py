"""An `Emulator`'s choices as the state of torch modules, so that they move, copy and load as any model's do."""

from collections.abc import Iterator
from typing import Any

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor, nn

from hrk_torch.core.fitting.specification import Fit, Latent
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.core.posterior.basis import OutputBasis
from hrk_torch.core.posterior.prior import RationalDenominator
from hrk_torch.emulator.candidates import CANDIDATES
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.selection import Choices
from hrk_torch.emulator.warps import Warp
from hrk_torch.inputs.checks import listing
from hrk_torch.inputs.space import Space
from hrk_torch.modules.state import SizedByData


class ResponseScale(SizedByData, OutcomeTransform):
    """A `Warp` of each output, as BoTorch's outcome transform. Its tensors are `batch x 1 x m`."""

    power: Tensor
    is_positive: Tensor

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
        restored = self.warp.inverse(Y)
        return restored, None if Yvar is None else Yvar / self.warp.forward(restored)[1].square()

    def subset_output(self, idcs: list[int]) -> "ResponseScale":
        return ResponseScale(map_tensors(lambda tensor: tensor[..., idcs], self.warp))


def _leaves(record: Any, path: str) -> Iterator[tuple[str, Tensor]]:
    if isinstance(record, Tensor):
        yield path, record
    elif isinstance(record, Fit | Stationary | RationalDenominator | Latent | OutputBasis):
        for name, part in (record._asdict() if isinstance(record, tuple) else vars(record)).items():
            yield from _leaves(part, f"{path}/{name}")


class Mixture(nn.Module):
    """The encoding, any basis, and each candidate's fit and weight. Its buffers are those of the loaded state."""

    box: Tensor
    is_log: Tensor
    chosen_on: Tensor  # the number of sites on which the choices were made

    def __init__(self, choices: Choices, chosen_on: int) -> None:
        super().__init__()
        encoding, fits, weights = choices.encoding, choices.fits, choices.weights
        tensors = {"box": encoding.box, "is_log": encoding.is_log, "chosen_on": weights.new_tensor(chosen_on).long()}
        for (name, fit), weight in zip(fits.items(), weights.unbind(-1), strict=True):
            tensors |= {f"{name}/weight": weight, **dict(_leaves(fit, name))}
        self._take(tensors | dict(_leaves(choices.basis, "basis")))

    def _take(self, tensors: dict[str, Tensor]) -> None:
        self._buffers.clear()
        for name in sorted(tensors):
            self.register_buffer(name, tensors[name].detach().clone())

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        if own := {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}:
            device = self.box.device
            self._take({name: value.to(device) for name, value in own.items()})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _under(self, path: str) -> dict[str, Any]:
        parts = ((name.rpartition("/"), tensor) for name, tensor in self.named_buffers())
        return {field: tensor for (parent, _, field), tensor in parts if parent == path}

    def encoding(self, space: Space) -> Encoding:
        """Return the map of the inputs."""
        return Encoding(space, self.box, self.is_log)

    def basis(self) -> OutputBasis | None:
        """Return what the outputs share, if anything."""
        return OutputBasis(**parts) if (parts := self._under("basis")) else None

    def candidates(self) -> tuple[dict[str, Fit], Tensor]:
        """Return the fits, and their `batch x K` weights."""
        fits, weights = {}, []
        for name, candidate in CANDIDATES.items():
            if own := self._under(name):
                weights.append(own.pop("weight"))
                scale, latent = self._under(f"{name}/denominator"), self._under(f"{name}/latent")
                fits[name] = Fit(
                    Stationary(candidate.correlation, **self._under(f"{name}/kernel")),
                    denominator=RationalDenominator(**scale) if scale else None,
                    latent=Latent(**latent) if latent else None,
                    **own,
                )
        return fits, torch.stack(weights, -1)
