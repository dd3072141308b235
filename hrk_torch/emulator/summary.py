"""What an `Emulator` chose and how well it predicts, in plain words."""

import textwrap
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from hrk_torch.core.solvers.vecchia import NEIGHBORS
from hrk_torch.emulator.candidates import CANDIDATES
from hrk_torch.emulator.encoding import numeric_columns
from hrk_torch.emulator.warps import in_words
from hrk_torch.inputs.checks import listing
from hrk_torch.inputs.space import Categorical
from hrk_torch.models.surrogate import Surrogate

if TYPE_CHECKING:
    from hrk_torch.emulator.model import Emulator

MOST_OUTPUTS = 6


def count(number: int, noun: str) -> str:
    """Return a number with its noun."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


@torch.no_grad()
def describe(model: "Emulator", with_errors: bool) -> str:
    """Return the summary. The errors need a cross-validation, which takes about four times as long as the fit."""
    data, m = model.dataset, model.num_outputs
    runs, sites = data.X.shape[-2], len(data.groups.first)
    lines = [
        f"Emulator of {count(m, 'output')} in {count(data.X.shape[-1], 'input')}, from {count(runs, 'run')}"
        + f" at {sites:,} distinct points" * (sites < runs)
        + f", in a batch of shape {tuple(model.batch_shape)}" * bool(model.batch_shape)
        + (". It is not fitted yet: call fit()." if not model.is_fitted else ".")
    ]
    if not model.is_solved_exactly:
        lines[0] += f"\nEach point is predicted from its {NEIGHBORS} nearest runs (Vecchia's approximation)."
    if not model.is_fitted or model.batch_shape:
        return lines[0]
    if model.mixture.basis() is not None and m > 1:
        return "\n".join([lines[0], "", *_wrapped([*(_errors(model, m) if with_errors else ()), *_shared(model)])])
    shown = model if m <= MOST_OUTPUTS else model.subset_output(list(range(MOST_OUTPUTS)))
    errors = list(_errors(shown, 1)) if with_errors and sites > 2 else []
    for i in range(shown.num_outputs):
        name = data.output_names[i] if data.output_names else f"y{i + 1}" if m > 1 else "y"
        lines += ["", f"{name}:"]
        lines += _wrapped([*errors[i : i + 1], *choices_in_words(shown.subset_output([i]) if m > 1 else model, name)])
    return "\n".join(lines + ["", f"And {count(m - MOST_OUTPUTS, 'further output')}."] * (m > MOST_OUTPUTS))


def _wrapped(notes: Iterable[tuple[str, str]]) -> list[str]:
    return [
        textwrap.fill(text, 100, initial_indent=f"  {label:11}", subsequent_indent=" " * 13) for label, text in notes
    ]


def _shared(model: "Emulator") -> Iterator[tuple[str, str]]:
    choices = model.choices()
    assert choices.basis is not None
    what = "outputs" if choices.warp.power.all() else "outputs' logarithms"
    left_out = (choices.basis.residual + choices.basis.noise).median()
    text = f"{count(len(choices.weights), 'principal component')} of the {what}, each with its own fit. They leave out "
    text += f"{percent(float(left_out.sqrt()))} of a typical output's standard deviation, and the intervals count that."
    yield "basis", text
    yield _inputs(model)


def _inputs(model: "Emulator") -> tuple[str, str]:
    space, logged = model.space, model.logged_inputs
    groups = {
        "on a logarithmic scale": logged,
        "as categories": [i for i, one in enumerate(space.inputs) if isinstance(one, Categorical)],
        "stretched as suits the runs": [i for i in numeric_columns(space) if i not in logged],
    }
    return "inputs", "; ".join(
        f"{listing(space.labels[i] for i in own)} {how}" for how, own in groups.items() if own
    ) + "."


def error_in_words(model: Surrogate, observed: Tensor, mean: Tensor) -> str:
    """Say how far left-out predictions are from the `n x m` responses."""
    is_refitted = getattr(model, "is_cross_validated", False)
    how = "left out of the fit and of its choices" if is_refitted else "left out, with the choices held"
    error, spread = (float(part.mean().sqrt()) for part in ((observed - mean).square(), observed.var(0)))
    text = f"Runs that were {how} are missed by {error:.3g} (root mean square)"
    if spread > 0:
        text += f", which is {percent(error / spread)} of the response's standard deviation"
    if (observed > 0).all():
        text += f"; half are within {percent(float((mean / observed - 1).abs().median()))} of their value"
    return f"{text}."


def _errors(model: "Emulator", width: int) -> Iterator[tuple[str, str]]:
    """Yield the accuracy of `width` outputs at a time."""
    observed, prediction, _ = model.left_out_sites(model.solver.checked(model.dataset.sites))
    lower, upper = prediction.interval(observation_noise=True)
    held = ((lower <= observed) & (observed <= upper)).double()
    for y, mean, share in zip(*(part.split(width, -1) for part in (observed, prediction.mean, held)), strict=True):
        yield "accuracy", f"{error_in_words(model, y, mean)} The 95% intervals hold {share.mean():.0%} of them."


def percent(share: float) -> str:
    """Return a share as a percentage, to about two digits."""
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def choices_in_words(model: "Emulator", name: str) -> Iterator[tuple[str, str]]:
    """Yield a label and a sentence for each choice that was made for a single output."""
    choices, sites = model.choices(), model.dataset.sites
    sites = sites if (among := model.solver.checked(sites)) is None else sites[among]
    yield "response", f"Modelled {in_words(choices.warp, name)}."
    if choices.basis is not None:
        yield from _shared(model)
        return
    yield _inputs(model)

    fits = list(zip(choices.weights.tolist(), choices.fits.items(), strict=True))
    chance = sum(weight for weight, (_, fit) in fits if fit.is_noisy is None or fit.is_noisy)
    low, middle, high = model.predict(sites).noise_variance.sqrt().quantile(sites.new_tensor([0.0, 0.5, 1.0])).tolist()
    size = f"{middle:.2g}" if high < 1.2 * low else f"{low:.2g} to {high:.2g}"
    if model.has_known_noise:
        yield "noise", f"As given: a standard deviation of {size}."
    elif chance < 0.5:
        yield "noise", "None found: the runs are taken as exact" + ", or nearly so" * (chance > 0) + "."
    else:
        varies = any(fit.latent is not None and fit.latent.delta.any() for _, (_, fit) in fits)
        yield "noise", f"{'Varies with the inputs' if varies else 'Found'}: a standard deviation of {size}."

    best = sorted(fits, key=lambda pair: -pair[0])
    shares = [f"{weight:.0%} {CANDIDATES[key].words}" for weight, (key, _) in best[:3]]
    yield "structure", "; ".join(shares) + f"; the rest from {count(len(best) - 3, 'other')}" * (len(best) > 3) + "."
