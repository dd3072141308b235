"""An `Emulator`'s choices as the state of torch modules, so that they move, copy and load as any model's do."""

import zlib
from collections.abc import Iterator
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

from hrk_torch.core.fitting.specification import Fit
from hrk_torch.core.kernels.additive import EVERY_CORRELATION
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.kernels.maps import Bend
from hrk_torch.core.posterior.basis import OutputBasis
from hrk_torch.core.posterior.joined import Partition, listed
from hrk_torch.core.posterior.levels import LevelSizes
from hrk_torch.core.posterior.prior import GradientModel, RationalDenominator
from hrk_torch.core.posterior.warp import Link, Warp
from hrk_torch.core.trends import TRENDS
from hrk_torch.emulator.choices import Block, Choices, Fitted, partition_of
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.forms import RELEASED_FORMS, Form
from hrk_torch.emulator.kinds.registry import KINDS
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.runs.dataset import Dataset
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.models.validation import LeftOut

SIZES_NEED = "sizes of a fidelity's levels"
SHARED_PARTS = ("box", "is_log", "chosen_on", "run_levels", "contradicted", "sizes", "left_out")  # of all the blocks
BLOCK_PARTS = ("outputs", "departure", "basis", "kind")  # beside its candidates
BLOCK = "block "  # and its number, begins the names within one of several blocks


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


def _form(name: str, stored: dict[str, Any]) -> Form:
    """A state holds only tensors, so a form is the path that leads to one."""
    if "form" not in stored:
        return RELEASED_FORMS[name]
    ((correlation, (trend,)),) = stored["form"].items()
    if trend not in TRENDS:
        raise KeyError(trend)
    return Form(correlation, trend)


def _fitted(name: str, stored: dict[str, Any]) -> Fitted:
    form = _form(name, stored)
    fields = {key: part for key, part in stored.items() if key not in ("form", "weight", "warp")}
    kernel = dict(stored["kernel"])
    kernel["bends"] = tuple(Bend(**bend) for _, bend in sorted(kernel.get("bends", {}).items()))
    fields["kernel"] = Stationary(EVERY_CORRELATION[form.correlation], **kernel)
    fields["noise"] = {path.removeprefix("/"): tensor for path, tensor in _leaves(stored.get("noise"), "")}
    if "denominator" in stored:
        fields["denominator"] = RationalDenominator(**stored["denominator"])
    if "gradients" in stored:
        fields["gradients"] = GradientModel(**stored["gradients"])
    return Fitted(form, Fit(**fields), stored["weight"], Warp(**stored["warp"]) if "warp" in stored else None)


def _block(stored: dict[str, Any]) -> Block:
    candidates = {name: _fitted(name, one) for name, one in stored.items() if name not in (*SHARED_PARTS, *BLOCK_PARTS)}

    def place(name: str) -> tuple[str, str]:
        """Candidates with the same correlation function are evaluated together, if they are neighbours."""
        return type(EVERY_CORRELATION[candidates[name].form.correlation]).__name__, name

    basis = OutputBasis(**stored["basis"]) if "basis" in stored else None
    kind = next((KINDS[name].stored(tensors) for name, tensors in stored.get("kind", {}).items()), None)
    ordered = {name: candidates[name] for name in sorted(candidates, key=place)}
    return Block(ordered, stored.get("departure"), basis, kind)


def _block_tensors(block: Block, prefix: str) -> Iterator[tuple[str, Tensor]]:
    for name, one in block.candidates.items():
        yield f"{prefix}{name}/form/{'/'.join(one.form)}", one.weight.new_ones((), dtype=torch.long)
        yield f"{prefix}{name}/weight", one.weight
        yield from _leaves(one.fit, prefix + name)
        yield from _leaves(one.warp, f"{prefix}{name}/warp")
    yield from _leaves(block.departure, f"{prefix}departure")
    yield from _leaves(block.basis, f"{prefix}basis")
    if block.kind is not None:
        yield from _leaves(block.kind, f"{prefix}kind/{block.kind.name}")


def _stored_blocks(tree: dict[str, Any]) -> list[dict[str, Any]]:
    """A lone block has no name, as in every file up to version 3."""
    count = sum(name.startswith(BLOCK) for name in tree)
    return [tree[f"{BLOCK}{i}"] for i in range(count)] or [tree]


class Mixture(nn.Module):
    """All the choices but the common warp of the response. Its buffers are those of the loaded state."""

    box: Tensor
    is_log: Tensor
    chosen_on: Tensor  # the number of sites on which the choices were made

    def __init__(self, choices: Choices, chosen_on: int) -> None:
        super().__init__()
        encoding = choices.encoding
        box = encoding.box
        tensors = {"box": box, "is_log": encoding.is_log, "chosen_on": box.new_tensor(chosen_on).long()}
        tensors.update(_leaves(encoding.run_levels, "run_levels"))
        tensors.update(_leaves(choices.contradicted, "contradicted"))
        tensors.update(_leaves(choices.sizes, "sizes"))
        if choices.partition is None:
            tensors.update(_block_tensors(choices.block, ""))
        else:
            for i, (block, outputs) in enumerate(zip(choices.blocks, choices.partition.blocks, strict=True)):
                tensors[f"{BLOCK}{i}/outputs"] = box.new_tensor(listed(outputs), dtype=torch.long)
                tensors.update(_block_tensors(block, f"{BLOCK}{i}/"))
        self._take(tensors)

    def _take(self, tensors: dict[str, Tensor]) -> None:
        self._buffers.clear()
        self._encoding: Encoding | None = None
        for name in sorted(tensors):
            self._buffers[name] = tensors[name].detach().clone()
        self.partition = self._stored_partition()

    def _tree(self, *names: str) -> dict[str, Any]:
        """Return the buffers as dicts within dicts: all, or those under some names."""
        return _nested({k: v for k, v in self._buffers.items() if v is not None and k.startswith(names or "")})

    def _stored_partition(self) -> Partition | None:
        blocks = self._tree(BLOCK)
        return partition_of([one["outputs"].tolist() for one in _stored_blocks(blocks)]) if blocks else None

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        own = {key.removeprefix(prefix): state_dict.pop(key) for key in list(state_dict) if key.startswith(prefix)}
        if own:
            tensors = {name: value.to(self.box.device) for name, value in _as_of_version_3(own)}
            for block in _stored_blocks(_nested(tensors)):
                _check_whole(block)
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

    def bases(self) -> list[OutputBasis]:
        """Return what the outputs of any blocks share."""
        blocks = _stored_blocks(self._tree("basis/", BLOCK))
        return [OutputBasis(**one["basis"]) for one in blocks if "basis" in one]

    def sizes(self) -> LevelSizes | None:
        """Return the map of a fidelity's levels, if there is one."""
        if "sizes/size" not in self._buffers:
            return None
        return LevelSizes(self.get_buffer("sizes/shift"), self.get_buffer("sizes/size"))

    def choices(self, space: Space, warp: Warp, link: Link | None) -> Choices:
        """Return the choices, whose tensors are the buffers themselves."""
        tree = self._tree()
        blocks = tuple(map(_block, _stored_blocks(tree)))
        encoding = self.encoding(space)
        return Choices(encoding, warp, blocks, self.partition, tree.get("contradicted"), self.sizes(), link)

    def left_out(self, runs: Dataset) -> LeftOut | None:
        """Return the left-out predictions that were kept, if they are of these runs."""
        stored = self._tree("left_out/").get("left_out")
        if stored is None or int(stored.pop("checksum")) != _checksum(runs):
            return None
        swept = stored.pop("swept", None)
        return LeftOut(**stored, swept=None if swept is None else int(swept))

    @torch.inference_mode(False)
    def keep_left_out(self, left_out: LeftOut, runs: Dataset) -> None:
        """Keep the left-out predictions of some runs, so that nobody need cross-validate again."""
        numbers = {"checksum": _checksum(runs), "swept": left_out.swept}
        self._buffers.pop("left_out/swept", None)
        self._buffers.update((name, tensor.clone()) for name, tensor in _leaves(left_out, "left_out"))
        for name, number in numbers.items():
            if number is not None:
                self._buffers[f"left_out/{name}"] = left_out.sites.new_tensor(number)


def _checksum(runs: Dataset) -> int:
    return zlib.crc32(torch.cat([runs.X, runs.Y], -1).detach().nan_to_num().cpu().numpy().tobytes())


def _check_whole(block: dict[str, Any]) -> None:
    """Refuse a state of which this version would use only a part."""
    others = {name: part for name, part in block.items() if name not in (*SHARED_PARTS, *BLOCK_PARTS)}
    unknown = [
        name
        for name, part in others.items()
        if name not in RELEASED_FORMS and not (isinstance(part, dict) and "form" in part)
    ]
    if unknown:
        raise ValueError(
            f"The stored Emulator has the part(s) {listing(map(repr, sorted(unknown)))}, which this version of "
            "hrk_torch does not know, and would predict wrongly without. Upgrade hrk_torch to open it."
        )
    try:
        weights = [one.weight for one in _block(block).candidates.values()]
    except (TypeError, KeyError, ValueError) as error:
        raise ValueError(
            f"The stored Emulator has a candidate of a form that this version of hrk_torch does not know ({error}). "
            "Upgrade hrk_torch to open it."
        ) from None
    if not weights or ((torch.stack(weights).sum(0) - 1).abs() > 1e-6).any():
        raise ValueError(
            "The weights of the stored Emulator do not add up to 1, so a part is lost. Restore it from a copy."
        )
