"""An `Emulator`'s warnings about its runs, and about points that they do not reach."""

import warnings
from collections.abc import Sequence

from botorch.exceptions import InputDataWarning
from torch import Tensor

from hrk_torch.emulator.encoding import run_levels
from hrk_torch.emulator.screening import omissions_in_words, unhelpful_level
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.runs.outputs import tied_ends
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.inputs.spaces.ties import Tie, ties_in_words
from hrk_torch.models.describe import row_numbering
from hrk_torch.models.extent import Extent
from hrk_torch.models.surrogate import Surrogate

FAR_EMBEDDING = 2.0


def _warn(message: str) -> None:
    warnings.warn(message, InputDataWarning, stacklevel=4)


def omissions(model: Surrogate) -> str:
    """Say what was set aside, if anything."""
    source, numbers = row_numbering(model)
    notes = list(omissions_in_words(model.dataset, model.dataset.labels, numbers))
    more = f"; and {len(notes) - 4} more" if len(notes) > 4 else ""
    return f"In {source}, {'; '.join(notes[:4])}{more}." if notes else ""


def warn_of_omissions(model: Surrogate) -> None:
    """Name the values that the fit does not use."""
    if text := omissions(model):
        how = (
            "Each output is fitted by itself, on the runs that have it"
            if model.dataset.has_gaps
            else "The fit is of the other runs"
        )
        _warn(f"{text} Those were set aside. {how}, and can only guess where runs fail.")


def warn_of_failure_codes(model: Surrogate) -> None:
    """Name a value that many runs give exactly, far from the rest. A random output may often be zero."""
    data = model.dataset
    scalars = set(range(model.num_outputs)).difference(*(curve.points for curve in data.curves.values()))
    for i in () if model.batch_shape else sorted(scalars):
        for tied in tied_ends(data.Y[:, i], data.groups.of_run) if data.declaration(i).kind is None else ():
            is_bound = tied.value in (data.declaration(i).low, data.declaration(i).high)
            if tied.is_apart and not is_bound and (tied.value != 0 or model.process().prior.is_rough):
                name = data.labels[i]
                _warn(
                    f"{name} is exactly {tied.value:.6g} at {tied.sites} points, far from its other values. That is "
                    "likely a code for a failed run, and it was fitted as a value. To set those runs aside, pass "
                    f"outputs={{{name!r}: Output(failed={tied.value:.6g})}}. If it is a value, pass Output('real')."
                )


def warn_of_broken_bound() -> None:
    """Say why conditioning has not kept the parameters."""
    _warn("A new run lies beyond a bound that was inferred from the others, so the model was fitted again.")


def warn_of_unhelpful_levels(model: Surrogate) -> None:
    """Name the levels of a fidelity whose runs the fit does not use."""
    fidelity = model.reader.space.fidelity
    reasons = {one.reason for one in model.dataset.omitted}
    levels = [level for i, level in enumerate(fidelity.levels if fidelity else ()) if unhelpful_level(i) in reasons]
    if levels:
        _warn(
            f"The runs at the level(s) {listing(levels)} did not help to predict the last level, and were set aside. "
            "If only a few of them are wrong, pass robust=True."
        )


def warn_of_ties(ties: Sequence[Tie], space: Space) -> None:
    """Say which inputs are tied, and what follows from it."""
    if ties:
        _warn(
            f"{ties_in_words(ties, space.labels)} The runs cannot tell their effects apart, so predictions hold only "
            "where the tie does, and their sensitivity indices mean nothing. Drop the input that follows from the "
            "others, or add runs that break the tie."
        )


def warn_of_far_embeddings(X: Tensor, sites: Tensor) -> None:
    """Warn of points that are much farther from the middle of the `n x d` sites than any of those."""
    centre = sites.mean(0)
    is_far = (X - centre).norm(dim=-1) > FAR_EMBEDDING * (sites - centre).norm(dim=-1).max()
    if is_far.any():
        _warn(
            f"Row(s) {listing(is_far.nonzero()[:, -1].unique().tolist())} of X lie well outside the runs. Predictions "
            "there are guesses, whatever their intervals. Check that the same network made them, or add runs there."
        )


def warn_of_unknown_levels(space: Space, X: Tensor, modelled: list[int]) -> None:
    """Warn of points at a level of the fidelity that has no runs in the fit."""
    if space.fidelity is not None and (unknown := set(run_levels(space, X)) - set(modelled)):
        _warn(
            f"X has the level(s) {listing(space.fidelity.levels[i] for i in sorted(unknown))}, which had no runs or "
            "did not help to predict the last level. The predictions are those of another level. For its own, fit an "
            "Emulator to its runs alone."
        )


def warn_of_far_points(model: Surrogate, space: Space, X: Tensor, extent: Extent, ties: Sequence[Tie]) -> None:
    """Warn of points that are well outside the runs' range, or off a tie that every run keeps."""
    is_far = extent.excludes(X)
    moved = space.not_held_in(X)
    if not ties and not moved and not is_far.any():
        return
    runs = model.dataset.X.flatten(0, -2)
    points = X.flatten(0, -2)
    far = is_far.flatten(0, -2).any(0).nonzero()[:, 0].tolist()
    if notes := [
        f"{space.labels[i]} spans {points[:, i].min():.4g} to {points[:, i].max():.4g}, "
        f"and the runs {runs[:, i].min():.4g} to {runs[:, i].max():.4g}"
        for i in sorted({*far, *moved})
    ]:
        _warn(
            f"X reaches well outside the runs' range: {'; '.join(notes)}. Predictions there are guesses, whatever "
            "their intervals. Check the units, or add runs there."
        )
    elif broken := [tie for tie in ties if tie.is_broken_by(points).any()]:
        rows = listing(broken[0].is_broken_by(points).nonzero()[:, 0].tolist())
        _warn(
            f"{ties_in_words(broken, space.labels)} Row(s) {rows} of X break that, so predictions there are guesses, "
            "whatever their intervals."
        )
