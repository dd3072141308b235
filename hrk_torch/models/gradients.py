"""What a model checks of its gradients, and what it tells the user of them."""

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
from botorch.exceptions import InputDataWarning, UnsupportedError
from torch import Tensor

from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.numerics.calculus import along, mixes_inputs
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.models.adapter.state import ModelState

MOST_SITES = 4_000


def check_gradients(model: ModelState) -> None:
    """Refuse gradients that could not be carried to the core, or be solved there."""
    data = model.dataset
    if len(data.groups.first) > MOST_SITES or not model.is_solved_exactly:
        raise UnsupportedError(
            f"gradients need an exact model, of at most {MOST_SITES:,} distinct rows and with no neighbors. Leave out "
            "the gradients, or keep some of the runs, as chosen by designs.twin."
        )
    transform = model.units.input_transform
    learns = transform is not None and any(parameter.requires_grad for parameter in transform.parameters())
    if learns or mixes_inputs(partial(model.units.points, training=True), data.X[..., :3, :]):
        raise UnsupportedError(
            "gradients need inputs that are each transformed by themselves, in a fixed way: no embedding, and no "
            "input_transform that mixes them or has parameters. Transform the inputs and the gradients yourself."
        )


def check_kernel(kernel: str | None) -> None:
    """Refuse a kernel, by its name if it has one, under which gradients cannot be observed."""
    offered = [name for name, correlation in CORRELATIONS.items() if correlation.is_differentiable]
    if kernel not in offered:
        raise UnsupportedError(f"gradients need one of the kernels {offered}. Pass one, or leave kernel out.")


def contradictions(model: ModelState, is_contradicted: Tensor) -> list[str]:
    """Name the derivatives in a `members x columns` mask of the core's inputs."""
    labels = model.reader.space.labels
    X = model.dataset.X.flatten(0, -2)[:1]
    positions = X.new_tensor(range(1, len(labels) + 1))
    to_core = partial(model.units.points, training=True)
    input_of = (along(to_core, X, positions) / along(to_core, X, X.new_ones(1))).flatten(0, -2)[0].round() - 1
    notes = []
    for member, mask in enumerate(is_contradicted.reshape(-1, is_contradicted.shape[-1])):
        if mask.any():
            names = [labels[i] for i in input_of[mask].long().tolist()]
            notes.append(f"of {_member_label(model, member)} in {listing(names, 12)}")
    return notes


def _member_label(model: ModelState, member: int) -> str:
    label = model.dataset.labels[member % model.num_outputs]
    if not model.batch_shape:
        return label
    return f"{label} of member {tuple(map(int, np.unravel_index(member // model.num_outputs, model.batch_shape)))}"


def warn_of_contradictions(notes: Sequence[str]) -> None:
    """Say which derivatives were set aside."""
    if notes:
        warnings.warn(
            f"The gradients {listing(notes, 4)} contradict the values, and were set aside. Check their signs, their "
            "units and the order of their columns: each must be in units of the output for one unit of the input.",
            InputDataWarning,
            stacklevel=3,
        )
