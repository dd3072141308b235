"""Standard errors that come with runs, under names such as "sd(cost)"."""

from collections.abc import Sequence


def error_name(output: str) -> str:
    """Return the name of an output's standard error."""
    return f"sd({output})"


def find_errors(names: Sequence[str]) -> dict[str, str]:
    """Return those of some results that are standard errors of others, each with that other."""
    known = set(names)
    return {error_name(name): name for name in names if error_name(name) in known}
