"""Progress bars, which only a terminal or a notebook shows."""

import io
import sys
from collections.abc import Collection, Iterator
from typing import Any, TypeVar

from tqdm.auto import tqdm

T = TypeVar("T")
QUIET_SECONDS = 5  # for which work goes on before it gets a bar


def is_watched() -> bool:
    """Say whether someone sees standard error as it is written. It may be a log, be closed, or not exist."""
    try:
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    except (AttributeError, ValueError):
        return False


def bar(is_wanted: bool = True, **options: Any) -> "tqdm[Any]":
    """Return a bar with tqdm's options."""
    if is_wanted and is_watched():
        return tqdm(**options)
    return tqdm(**options, disable=True, file=io.StringIO())


def progress(what: str, unit: str = " steps", total: int | None = None) -> "tqdm[Any]":
    """Return a bar that appears only if the work lasts, and goes when it ends."""
    return bar(desc=what, unit=unit, total=total, delay=QUIET_SECONDS, mininterval=1, leave=False)


def tracked(steps: Collection[T], what: str) -> Iterator[T]:
    """Go through some steps under such a bar."""
    with progress(what, total=len(steps)) as shown:
        for step in steps:
            yield step
            shown.update()
