"""Putting a run's values in place of marks such as `{{t}}` and `{{t:8.5f}}`."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from hrk_torch.inputs.spaces.kinds import Categorical, Input, Integer
from hrk_torch.inputs.spaces.space import Space

MARK = re.compile(r"""\{\{\s*(?:"(\{+|\}+)"|([^{}\n]+?))\s*\}\}""")  # quoted braces, or anything else
BLOCK = 2**20  # characters, about so many of which are in memory at once
MOST_ROUNDING = 0.01  # of an input's range, by which a format may move a value
MANY_DIGITS = 1.0123456789012346
SEED = Integer(1, 2**31 - 1)
_FORMAT = re.compile(r"(.?[<>=^])?[-+ ]?#?0?(?P<width>\d{0,3})(\.\d{1,2})?[deEfFgGs]?")


def _parts(inside: str, names: Mapping[str, Any]) -> tuple[str, str]:
    """Return a mark's name and its format. A name may hold a colon itself."""
    name, _, form = inside.rpartition(":")
    return (name.rstrip(), form) if name and inside not in names and name.rstrip() in names else (inside, "")


def fill(text: str, values: Mapping[str, object]) -> str:
    """Replace each mark in one pass, so that no value is read as a mark. Those that name no input stay."""

    def replacement(found: re.Match[str]) -> str:
        if found[1]:
            return found[1]
        name, form = _parts(found[2], values)
        return format(values[name], form) if name in values else found[0]

    return MARK.sub(replacement, text)


def blocks(path: Path) -> Iterator[str]:
    """Yield a file's text in parts that end with lines. Bytes that are not UTF-8 pass through as they are."""
    with open(path, encoding="utf-8", errors="surrogateescape", newline="") as file:
        while block := file.read(BLOCK):
            yield block + file.readline(BLOCK)


def write_filled(template: Path, target: Path, values: Mapping[str, object]) -> None:
    """Write a template with the values in it."""
    with open(target, "w", encoding="utf-8", errors="surrogateescape", newline="") as file:
        file.writelines(fill(block, values) for block in blocks(template))


def checked_names(text: str, space: Space) -> set[str]:
    """Return the names that a text's marks use. Refuse a mark that was meant to be filled, and would not be."""
    inputs: dict[str, Input] = {"seed": SEED, **dict(zip(space.labels, space.inputs, strict=True))}
    used = set()
    for inside in sorted({inside for _, inside in MARK.findall(text) if inside}):
        name, form = _parts(inside, inputs)
        start = f"has {{{{{inside}}}}}, which"
        if name in inputs:
            used.add(name)
            if form and (fault := _fault(inputs[name], form)):
                raise ValueError(f"{start} {fault}.")
        elif re.fullmatch(r"[^\W\d]\w*(:\S*\.\d+[eEfFgG])?", inside):
            raise ValueError(f"{start} is not among the inputs, {', '.join(space.labels)}. Correct it.")
        elif any(re.search(rf"(?<![^\W\d]){re.escape(label)}(?!\w)", inside) for label in inputs):
            raise ValueError(
                f"{start} names an input, but would not be filled. A mark holds a name, and perhaps a format, as in "
                '{{t:8.5f}}. Write {{"{{"}} for braces that are to stay.'
            )
    return used


def _hardest_values(one: Input) -> list[Any]:
    """Return values from all over an input's range, and any near zero, which take the most characters."""
    if isinstance(one, Categorical):
        return list(one.levels)
    units = torch.linspace(0, 1, 102, dtype=torch.float64, device="cpu")
    numbers = one.from_unit(units).tolist()
    if not one.is_discrete:
        small = (sign * MANY_DIGITS * 10.0**-power for sign in (1, -1) for power in range(6))
        numbers += [number for number in small if one.low <= number <= one.high]
    return list(map(one.value, numbers))


def _fault(one: Input, form: str) -> str | None:
    """Say what is wrong with a format for an input's values."""
    values = _hardest_values(one)
    found = _FORMAT.fullmatch(form)
    try:
        texts = [format(value, form) for value in values] if found else []
    except ValueError:
        texts = []
    if not found or not texts:
        return "has no format for its values. Write one of Python's, such as 8.5f, 12.4e, 4d or <8s"
    if found["width"] and len(widest := max(texts, key=len)) > int(found["width"]):
        return f"is too narrow for {widest}, and would shift the columns after it. Widen it"
    for value, text in zip(values, texts, strict=True):
        if _is_changed(one, value, text):
            return f"would give the program {text.strip()} for {value!r}. Allow more digits, or give the input a step"
    return None


def _is_changed(one: Input, value: Any, text: str) -> bool:
    if isinstance(value, str | bool):
        return isinstance(value, str) and value not in text
    try:
        error = abs(float(text) - value)
    except ValueError:  # its padding leaves no number
        return True
    if one.is_discrete:
        return bool(error > 1e-9 * abs(value))
    return bool(error > MOST_ROUNDING * (value if one.log else one.high - one.low))
