"""The maps between the user's units and an `Emulator`'s, which are among its choices."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Tensor

from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.core.posterior.joined import listed
from hrk_torch.emulator.choices import Choices, of_outputs
from hrk_torch.emulator.outcome_transform import ResponseWarp
from hrk_torch.models.observations.by_block import ByBlock
from hrk_torch.models.units import Units


def _in_turn(first: Callable[[Tensor], Tensor], second: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    return second(first(X))


def response_warp(plain: Units, choices: Choices) -> ResponseWarp:
    """Return the common warp of the responses, as an outcome transform."""
    return ResponseWarp(*map_tensors(plain.to_outputs, (choices.warp, choices.link)))


def units_of(plain: Units, choices: Choices, transform: ResponseWarp | None = None) -> Units:
    """Add the choices to units that have none. `transform` is their `response_warp`, if that is at hand."""
    encoding = choices.encoding
    encode: Callable[[Tensor], Tensor] = encoding if plain.num_outputs == 1 else encoding.for_outputs
    if plain.encoding is not None:
        encode = partial(_in_turn, plain.encoding, encode)
    column = encoding.space.fidelity_column
    units = replace(
        plain,
        outcome_transform=transform or response_warp(plain, choices),
        encoding=encode,
        levels=None if choices.sizes is None or column is None else (column, choices.sizes),
        layout=encoding.layout,
    )
    if choices.partition is None:
        kind = choices.block.kind
        return units if kind is None else replace(units, observations=kind.observations())
    blocks = []
    for block, members in zip(choices.blocks, choices.partition.blocks, strict=True):
        own_encoding, warp, sizes, link = of_outputs((encoding, choices.warp, choices.sizes, choices.link), members)
        own = Choices(own_encoding, warp, (block,), sizes=sizes, link=link)
        blocks.append(units_of(replace(plain, num_outputs=len(listed(members))), own))
    return replace(units, observations=ByBlock(choices.partition, blocks))
