"""Numbers in sentences."""

import math
from typing import SupportsFloat


def count(number: int, noun: str) -> str:
    """Return a number with its noun."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def percent(share: float) -> str:
    """Return a share as a percentage, to about two digits."""
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def number(value: SupportsFloat, digits: int = 3) -> str:
    """Write a number to some significant digits as an engineer would, such as 410 or 12,300."""
    value = float(value)
    if value and math.isfinite(value) and not 1e-4 <= abs(value) < 1e9:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        return f"{float(mantissa):.{digits}g}e{int(exponent)}"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 1e4 and rounded % 1 == 0 else f"{rounded + 0.0:.15g}"


def chance_in_words(chance: float) -> str:
    """Write a chance with two digits of its distance from 1, so that 0.99987 is not 1."""
    if chance > 1 - 1e-10:
        return "above 0.999999999"
    return f"{chance:.{max(1 - math.floor(math.log10(1 - chance)), 2)}f}"


def cell_text(value: object, digits: int) -> str:
    """Write a table's cell. One with no value is empty."""
    if value is None or value != value:
        return ""
    return number(value, digits) if isinstance(value, float) else str(value)
