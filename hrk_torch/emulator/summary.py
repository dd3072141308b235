"""What an `Emulator` chose and how well it predicts, in plain words."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from hrk_torch.core.noise.unknown import found_noise
from hrk_torch.core.noise.varying import Latent
from hrk_torch.core.solvers.vecchia import NEIGHBORS
from hrk_torch.core.tuning import EMBEDDINGS
from hrk_torch.emulator.choices import Choices
from hrk_torch.emulator.choosing.candidates import CANDIDATES
from hrk_torch.emulator.notices import omissions
from hrk_torch.emulator.state import EmulatorState
from hrk_torch.emulator.warps import in_words
from hrk_torch.emulator.worth import worth_of_levels
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.spaces.kinds import is_held, is_nominal
from hrk_torch.inputs.spaces.ties import ties_in_words
from hrk_torch.models.describe import output_labels
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.models.validation import validate
from hrk_torch.support.words import count, percent

MOST_OUTPUTS = 6
MOST_SITES = 200  # at which the noise is looked up
IN_DOUBT = 0.1  # the least weight at which the other answer to a question is mentioned


def _title(model: EmulatorState) -> str:
    runs, inputs = model.dataset.X.shape[-2:]
    sites = len(model.dataset.groups.first)
    title = f"Emulator of {count(model.num_outputs, 'output')} in {count(inputs, 'input')}, from {count(runs, 'run')}"
    if sites < runs:
        title += f" at {sites:,} distinct points"
    if model.batch_shape:
        title += f", in a batch of shape {tuple(model.batch_shape)}"
    title += "." if model.is_fitted else ". It is not fitted yet: call fit()."
    if not model.is_solved_exactly:
        title += f"\nEach point is predicted from its {NEIGHBORS} nearest runs (Vecchia's approximation)."
    return title


@torch.no_grad()
def describe(model: EmulatorState, with_errors: bool) -> str:
    """Return the summary. The errors need a cross-validation, which takes about four times as long as the fit."""
    m = model.num_outputs
    lines = [_title(model)]
    if not model.is_fitted or model.batch_shape:
        return lines[0]
    notes = [("set aside", omissions(model))] if omissions(model) else []
    notes += [("tied", ties_in_words(model.ties, model.space.labels))] if model.ties else []
    lines += ["", *_wrapped(notes)] if notes else []
    if model.mixture.basis() is not None and m > 1:
        notes = [*(_errors(model, m) if with_errors else ()), *_shared(model)]
        if model.space.fidelity is not None:
            notes.append(("fidelity", worth_of_levels(model)))
        return "\n".join([*lines, "", *_wrapped(notes)])
    shown = model if m <= MOST_OUTPUTS else model.subset_output(list(range(MOST_OUTPUTS)))
    errors = list(_errors(shown, 1)) if with_errors and len(model.dataset.groups.first) > 2 else []
    for i, name in enumerate(output_labels(model)[:MOST_OUTPUTS]):
        lines += ["", f"{name}:"]
        lines += _wrapped([*errors[i : i + 1], *choices_in_words(shown.subset_output([i]) if m > 1 else model, name)])
    if m > MOST_OUTPUTS:
        lines += ["", f"And {count(m - MOST_OUTPUTS, 'further output')}."]
    return "\n".join(lines)


def _wrapped(notes: Iterable[tuple[str, str]]) -> list[str]:
    return [
        textwrap.fill(text, 100, initial_indent=f"  {label:11}", subsequent_indent=" " * 13) for label, text in notes
    ]


def _shared(model: EmulatorState) -> Iterator[tuple[str, str]]:
    choices = model.choices()
    assert choices.basis is not None
    what = "outputs" if choices.warp.power.median() else "outputs' logarithms"
    left_out = (choices.basis.residual + choices.basis.noise).median()
    components = count(len(choices.basis.dropped), "principal component")
    text = f"{components} of the {what}, each with its own fit. They leave out "
    text += f"{percent(float(left_out.sqrt()))} of a typical output's standard deviation, and the intervals count that."
    yield "basis", text
    yield _inputs(model)


def _inputs(model: EmulatorState) -> tuple[str, str]:
    if model.reduction is not None:
        return "inputs", model.reduction.in_words()
    space = model.space
    if space.width > EMBEDDINGS.most_free_inputs:
        return "inputs", f"The {space.width:,} inputs are taken as an embedding, whose lengthscales are alike."
    logged = model.logged_inputs
    others = [i for i in range(len(space.inputs)) if i != space.fidelity_column]
    held = [i for i in others if is_held(space.inputs[i]) and len(model.dataset.X[..., i].unique()) == 1]
    groups = {
        "on a logarithmic scale": logged,
        "as categories": [i for i in others if is_nominal(space.inputs[i]) and i not in held],
        "stretched as suits the runs": [
            i for i, one in enumerate(space.inputs) if not (is_nominal(one) or i in (*logged, *held))
        ],
        "held": held,
    }
    return "inputs", "; ".join(
        f"{listing(space.labels[i] for i in own)} {how}" for how, own in groups.items() if own
    ) + "."


def judged_responses(model: Surrogate) -> Tensor:
    """Return the responses against whose spread errors are measured: those at the last level of any fidelity."""
    is_last = model.reader.space.is_at_last_level(model.dataset.X)
    return model.dataset.Y[is_last] if 1 < is_last.sum() < len(is_last) else model.dataset.Y


def error_in_words(
    model: Surrogate, observed: Tensor, mean: Tensor, swept: int | None, outputs: slice = slice(None)
) -> str:
    """Say how far left-out predictions are from the `n x m` responses of some outputs, which may be NaN."""
    how = "left out, with the choices held"
    if swept is not None:
        how = f"left out with their whole level of {model.reader.space.labels[swept]}"
    elif getattr(model, "is_cross_validated", False):
        how = "left out of the fit and of its choices"
    error = float((observed - mean).square().nanmean().sqrt())
    space = model.reader.space
    which = (
        ""
        if space.fidelity is None or judged_responses(model) is model.dataset.Y
        else f" at {space.fidelity.levels[-1]}"
    )
    text = f"Runs{which} that were {how} are missed by {error:.3g} (root mean square)"
    if model.dataset.varies[outputs].any():
        Y = judged_responses(model)[:, outputs]
        squares = (Y - Y.nanmean(0)).square().nansum(0)
        spread = float((squares / (Y.isfinite().sum(0) - 1)).nanmean().sqrt())
        text += f", which is {percent(error / spread)} of the response's standard deviation"
    if not (observed <= 0).any():
        text += f"; half are within {percent(float((mean / observed - 1).abs().nanmedian()))} of their value"
    return f"{text}."


def _errors(model: EmulatorState, width: int) -> Iterator[tuple[str, str]]:
    """Yield the accuracy of `width` outputs at a time."""
    _, observed, prediction, _, swept = validate(model, model.solver.checked(model.dataset.sites))
    lower, upper = prediction.interval(observation_noise=True)
    held = ((lower <= observed) & (observed <= upper)).double().masked_fill(observed.isnan(), torch.nan)
    for first in range(0, model.num_outputs, width):
        own = slice(first, first + width)
        text = error_in_words(model, observed[:, own], prediction.mean[:, own], swept, own)
        yield "accuracy", f"{text} The 95% intervals hold {held[:, own].nanmean():.0%} of them."


def choices_in_words(model: EmulatorState, name: str) -> Iterator[tuple[str, str]]:
    """Yield a label and a sentence for each choice that was made for a single output."""
    choices = model.choices()
    if choices.basis is not None:
        yield "response", f"Modelled {in_words(choices.warp, name)}{_positive(choices)}."
        yield from _shared(model) if (choices.basis.residual + choices.basis.noise).any() else [_inputs(model)]
        return
    yield "response", _response(choices, name)
    yield _inputs(model)
    yield "noise", _noise(model, choices)
    if model.space.fidelity is not None:
        yield "fidelity", worth_of_levels(model)
    if model.dataset.gradients is not None:
        yield "gradients", _gradients(model, choices)
    best = sorted(choices.candidates.items(), key=lambda pair: -float(pair[1].weight))
    shares = [f"{float(one.weight):.0%} {CANDIDATES[key].words}" for key, one in best[:3]]
    if len(best) > 3:
        shares.append(f"the rest from {count(len(best) - 3, 'other')}")
    yield "structure", f"{'; '.join(shares)}."


def _gradients(model: EmulatorState, choices: Choices) -> str:
    assert model.dataset.gradients is not None
    models = ((one.weight, one.fit.gradients) for one in choices.candidates.values())
    weight = sum(float(weight) for weight, model in models if model is not None and model.directions.any())
    given = int(model.dataset.gradients.isfinite().sum())
    text = f"{count(given, 'derivative')}. {weight:.0%} of the prediction follows them."
    if notes := model.contradicted_gradients:
        text += f" Those {listing(notes)} contradict the values, and were set aside."
    return text


def _positive(choices: Choices) -> str:
    return ", and is never predicted negative" if choices.warp.is_positive else ""


def _response(choices: Choices, name: str) -> str:
    weights: dict[str, float] = defaultdict(float)
    for one in choices.candidates.values():
        weights[in_words(one.warp or choices.warp, name)] += one.weight.item()
    (first, weight), *others = sorted(weights.items(), key=lambda pair: -pair[1])
    text = f"Modelled {first}{_positive(choices)}."
    if weight < 1 - IN_DOUBT:
        text += f" The runs do not settle that: {1 - weight:.0%} of the mixture takes it {others[0][0]}"
        text += ", or otherwise." if len(others) > 1 else "."
    return text


def _noise(model: EmulatorState, choices: Choices) -> str:
    sites = model.space.at_level(model.dataset.sites)
    sites = sites[:: math.ceil(len(sites) / MOST_SITES)]
    low, middle, high = model.predict(sites).noise_variance.sqrt().quantile(sites.new_tensor([0.0, 0.5, 1.0])).tolist()
    size = (
        f"a standard deviation of {middle:.2g}"
        if high < 1.2 * low
        else f"a standard deviation of {low:.2g} to {high:.2g}"
    )
    chance = sum(float(one.weight * found_noise(one.fit)) for one in choices.candidates.values())
    if model.has_known_noise:
        return f"As given: {size}."
    if chance < IN_DOUBT:
        return "None found: the runs are taken as exact" + (", or nearly so." if chance > 0 else ".")
    if chance < 1 - IN_DOUBT:
        return f"The runs cannot tell noise from fine detail. {chance:.0%} of the mixture has some, which gives {size}."
    latents = [Latent.within(one.fit.noise) for one in choices.candidates.values()]
    varies = any(latent is not None and latent.delta.any() for latent in latents)
    return f"{'Varies with the inputs' if varies else 'Found'}: {size}."
