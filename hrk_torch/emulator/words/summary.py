"""What an `Emulator` chose and how well it predicts, in plain words."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import torch

from hrk_torch.core.noise.unknown import found_noise
from hrk_torch.core.noise.varying import Latent
from hrk_torch.core.solvers.vecchia import NEIGHBORS
from hrk_torch.emulator.choices import Choices
from hrk_torch.emulator.choosing.candidates import CANDIDATES
from hrk_torch.emulator.encoding import is_embedding
from hrk_torch.emulator.forms import Form
from hrk_torch.emulator.kinds.base import bounds_in_words
from hrk_torch.emulator.kinds.binary import Binary
from hrk_torch.emulator.kinds.latent import STRUCTURES
from hrk_torch.emulator.warps import in_words
from hrk_torch.emulator.words.notices import omissions
from hrk_torch.emulator.words.worth import worth_of_levels
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.spaces.kinds import is_held, is_nominal
from hrk_torch.inputs.spaces.ties import ties_in_words
from hrk_torch.models.observations.response import Response
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.models.validation import LEAST_SITES, validate
from hrk_torch.models.verdict import Accuracy
from hrk_torch.support.words import count, number, percent

if TYPE_CHECKING:
    from hrk_torch.emulator.model import Emulator

MOST_OUTPUTS = 6
MOST_SITES = 200  # at which the noise is looked up
IN_DOUBT = 0.1  # the least weight at which the other answer to a question is mentioned


def _title(model: "Emulator") -> str:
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
def describe(model: "Emulator", with_errors: bool) -> str:
    """Return the summary. The errors need a cross-validation."""
    lines = [_title(model)]
    if not model.is_fitted or model.batch_shape:
        return lines[0]
    notes = [("set aside", omissions(model))] if omissions(model) else []
    notes += [("tied", ties_in_words(model.ties, model.space.labels))] if model.ties else []
    lines += ["", *_wrapped(notes)] if notes else []
    sections = _sections(model)
    for name, outputs in sections[:MOST_OUTPUTS]:
        notes = [_errors(model, outputs)] if with_errors and len(model.dataset.groups.first) >= LEAST_SITES else []
        part = model if len(outputs) == model.num_outputs else model.subset_output(outputs)
        notes += _curve_in_words(part) if len(outputs) > 1 else choices_in_words(part, name)
        lines += ["", f"{name}:", *_wrapped(notes)]
    if further := sum(len(outputs) for _, outputs in sections[MOST_OUTPUTS:]):
        lines += ["", f"And {count(further, 'further output')}."]
    return "\n".join(lines)


def _sections(model: "Emulator") -> list[tuple[str, list[int]]]:
    """Return the name and the outputs of each block that has a basis, and then of each other output."""
    labels = model.dataset.labels
    choices = model.choices()
    curves = {tuple(curve.points): name for name, curve in model.dataset.curves.items()}
    shared = []
    alone = []
    for block, outputs in zip(choices.blocks, choices.outputs(model.num_outputs), strict=True):
        if block.basis is not None and len(outputs) > 1:
            shared.append((curves.get(tuple(outputs), f"{labels[outputs[0]]} to {labels[outputs[-1]]}"), outputs))
        else:
            alone += outputs
    return [*shared, *((labels[i], [i]) for i in sorted(alone))]


def _curve_in_words(model: "Emulator") -> Iterator[tuple[str, str]]:
    yield from _shared(model)
    if model.space.fidelity is not None:
        yield "fidelity", worth_of_levels(model)


def _wrapped(notes: Iterable[tuple[str, str]]) -> list[str]:
    return [
        textwrap.fill(text, 100, initial_indent=f"  {label:11}", subsequent_indent=" " * 13) for label, text in notes
    ]


def _shared(model: "Emulator") -> Iterator[tuple[str, str]]:
    choices = model.choices()
    assert choices.basis is not None
    what = "outputs" if choices.warp.power.median() else "outputs' logarithms"
    left_out = (choices.basis.residual + choices.basis.noise).median()
    components = count(len(choices.basis.dropped), "principal component")
    text = f"{components} of the {what}, each with its own fit. They leave out "
    text += f"{percent(float(left_out.sqrt()))} of a typical output's standard deviation, and the intervals count that."
    yield "basis", text
    yield _inputs(model)


def _inputs(model: "Emulator") -> tuple[str, str]:
    if model.reduction is not None:
        return "inputs", model.reduction.in_words()
    space = model.space
    if is_embedding(space):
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
    clauses = [f"{listing(space.labels[i] for i in own)} {how}" for how, own in groups.items() if own]
    return "inputs", f"{'; '.join(clauses)}."


def error_in_words(model: Surrogate, accuracy: Accuracy, swept: int | None) -> str:
    """Say how far left-out predictions are from the runs, given any input whose levels were left out whole."""
    space = model.reader.space
    how = "left out, with the choices held"
    if swept is not None:
        how = f"left out with their whole level of {space.labels[swept]}"
    elif getattr(model, "is_cross_validated", False):
        how = "left out of the fit and of its choices"
    is_last = space.is_at_last_level(model.dataset.X)
    which = f" at {space.fidelity.levels[-1]}" if space.fidelity and 1 < is_last.sum() < len(is_last) else ""
    what = "Runs"
    unit = f" {accuracy.unit}" if accuracy.unit else ""
    if Response.of(model).is_random and len(model.dataset.groups.first) < len(model.dataset.X):
        what = "The means of the replicates at points"
    text = f"{what}{which} that were {how} are missed by {number(accuracy.error, 3)}{unit} (root mean square)"
    if accuracy.net is not None:
        error, spread = accuracy.net
        text += f". Their own scatter accounts for about {number(min(accuracy.scatter, accuracy.error), 3)}. "
        text += f"The expected value is known to about {number(error, 2)}"
        return text + (f", which is {percent(accuracy.share)} of its standard deviation." if spread else ".")
    if accuracy.spread:
        text += f", which is {percent(accuracy.error / accuracy.spread)} of the response's standard deviation"
    if accuracy.relative is not None:
        text += f"; half are within {percent(accuracy.relative)} of their value"
    return f"{text}."


def _errors(model: "Emulator", outputs: list[int]) -> tuple[str, str]:
    left_out = validate(model)
    accuracy = Accuracy.of(model, left_out, outputs)
    text = error_in_words(model, accuracy, left_out.swept)
    return "accuracy", f"{text} The 95% intervals hold {accuracy.coverage:.0%} of them."


def choices_in_words(model: "Emulator", name: str) -> Iterator[tuple[str, str]]:
    """Yield a label and a sentence for each choice that was made for a single output."""
    choices = model.choices()
    if choices.basis is not None:
        yield "response", f"Modelled {in_words(choices.warp, name)}{_positive(choices)}."
        yield from _shared(model) if (choices.basis.residual + choices.basis.noise).any() else [_inputs(model)]
        return
    if kind := _kind(model, choices):
        yield "kind", kind
    if not isinstance(choices.block.kind, Binary):
        yield "response", _response(choices, name)
        yield "noise", _noise(model, choices)
    yield _inputs(model)
    if model.space.fidelity is not None:
        yield "fidelity", worth_of_levels(model)
    if model.dataset.gradients is not None:
        yield "gradients", _gradients(model, choices)
    best = sorted(choices.candidates.items(), key=lambda pair: -float(pair[1].weight))
    shares = [f"{float(one.weight):.0%} {_words(key, one.form)}" for key, one in best[:3]]
    if len(best) > 3:
        shares.append(f"the rest from {count(len(best) - 3, 'other')}")
    yield "structure", f"{'; '.join(shares)}."


def _kind(model: "Emulator", choices: Choices) -> str:
    """Say what a lone output is taken for, unless that is an ordinary number with no bounds."""
    declared = model.dataset.declaration(0)
    if choices.block.kind is not None:
        text = choices.block.kind.in_words()
    elif choices.link is not None and (bounds := bounds_in_words(*map(float, choices.link[:2]))):
        text = f"A number that is {bounds}."
    else:
        return ""
    is_declared = declared.kind is not None or declared.low is not None or declared.high is not None
    return text if is_declared else f"{text} That was inferred from the runs: declare an Output to change it."


def _words(name: str, form: Form) -> str:
    """A stored model may have a candidate that is no longer tried."""
    structure, _, link = name.partition(" ")
    if structure in STRUCTURES:
        return STRUCTURES[structure].words + (f", through the {link} link" if link else "")
    return CANDIDATES[name].words if name in CANDIDATES else f"smooth, with a {form.trend} trend"


def _gradients(model: "Emulator", choices: Choices) -> str:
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


def _noise(model: "Emulator", choices: Choices) -> str:
    sites = model.space.at_level(model.dataset.sites)
    sites = sites[:: math.ceil(len(sites) / MOST_SITES)]
    low, middle, high = model.predict(sites).noise_variance.sqrt().quantile(sites.new_tensor([0.0, 0.5, 1.0])).tolist()
    size = (
        f"a standard deviation of {number(middle, 2)}"
        if high < 1.2 * low
        else f"a standard deviation of {number(low, 2)} to {number(high, 2)}"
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
