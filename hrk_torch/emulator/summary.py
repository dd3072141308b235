"""What an `Emulator` chose and how well it predicts, in plain words."""

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch

from hrk_torch.core.solvers.vecchia import NEIGHBORS
from hrk_torch.emulator.candidates import CANDIDATES
from hrk_torch.emulator.encoding import numeric_columns
from hrk_torch.emulator.warps import in_words
from hrk_torch.inputs.checks import listing
from hrk_torch.inputs.space import Categorical

if TYPE_CHECKING:
    from hrk_torch.emulator.model import Emulator

MOST_OUTPUTS = 6


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


@torch.no_grad()
def describe(model: "Emulator", with_errors: bool) -> str:
    """Return the summary. The errors need a cross-validation, which takes about four times as long as the fit."""
    data, m = model.dataset, model.num_outputs
    runs, sites = data.X.shape[-2], len(data.groups.first)
    lines = [
        f"Emulator of {_count(m, 'output')} in {_count(data.X.shape[-1], 'input')}, from {_count(runs, 'run')}"
        + f" at {sites:,} distinct points" * (sites < runs)
        + f", in a batch of shape {tuple(model.batch_shape)}" * bool(model.batch_shape)
        + (". It is not fitted yet: call fit()." if not model.is_fitted else ".")
    ]
    if not model.is_solved_exactly:
        lines[0] += f"\nEach point is predicted from its {NEIGHBORS} nearest runs (Vecchia's approximation)."
    if not model.is_fitted or model.batch_shape:
        return lines[0]
    shown = model if m <= MOST_OUTPUTS else model.subset_output(list(range(MOST_OUTPUTS)))
    errors = list(_errors(shown)) if with_errors and sites > 2 else []
    for i in range(shown.num_outputs):
        name = data.output_names[i] if data.output_names else f"y{i + 1}" if m > 1 else "y"
        lines += ["", f"{name}:"]
        for label, text in [*errors[i : i + 1], *_choices(shown.subset_output([i]) if m > 1 else model, name)]:
            lines.append(textwrap.fill(text, 100, initial_indent=f"  {label:11}", subsequent_indent=" " * 13))
    return "\n".join(lines + ["", f"And {_count(m - MOST_OUTPUTS, 'further output')}."] * (m > MOST_OUTPUTS))


def _errors(model: "Emulator") -> Iterator[tuple[str, str]]:
    observed, prediction, _ = model.left_out_sites(model.solver.checked(model.dataset.sites))
    lower, upper = prediction.interval(observation_noise=True)
    how = "left out of the fit and of its choices" if model.is_cross_validated else "left out, with the choices held"
    for y, mean, median, low, high in zip(
        *(t.T for t in (observed, prediction.mean, prediction.median, lower, upper)), strict=True
    ):
        error, spread = float((y - mean).square().mean().sqrt()), float(y.std())
        text = f"Runs that were {how} are missed by {error:.3g} (root mean square)"
        if spread > 0:
            text += f", which is {_percent(error / spread)} of the response's standard deviation"
        if (y > 0).all():
            text += f"; half are within {_percent(float(((median - y) / y).abs().median()))} of their value"
        yield (
            "accuracy",
            f"{text}. The 95% intervals hold {float(((low <= y) & (y <= high)).double().mean()):.0%} of them.",
        )


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def _choices(model: "Emulator", name: str) -> Iterator[tuple[str, str]]:
    choices, space, sites = model.choices(), model.space, model.dataset.sites
    sites = sites if (among := model.solver.checked(sites)) is None else sites[among]
    yield "response", f"Modelled {in_words(choices.warp, name)}."

    is_log = dict(zip(numeric_columns(space), choices.encoding.is_log[0].tolist(), strict=True))
    groups = {
        "on a logarithmic scale": [label for i, label in enumerate(space.labels) if is_log.get(i)],
        "as categories": [k for k, one in zip(space.labels, space.inputs, strict=True) if isinstance(one, Categorical)],
        "stretched as suits the runs": [label for i, label in enumerate(space.labels) if is_log.get(i) is False],
    }
    yield "inputs", "; ".join(f"{listing(labels)} {how}" for how, labels in groups.items() if labels) + "."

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
    yield "structure", "; ".join(shares) + f"; the rest from {_count(len(best) - 3, 'other')}" * (len(best) > 3) + "."
