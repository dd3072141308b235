"""Numbers in sentences."""


def count(number: int, noun: str) -> str:
    """Return a number with its noun."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def percent(share: float) -> str:
    """Return a share as a percentage, to about two digits."""
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"
