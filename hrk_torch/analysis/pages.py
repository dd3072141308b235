"""Web pages that need no other file."""

import base64
import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jinja2

from hrk_torch.analysis.canvas import new_figure
from hrk_torch.support.files import replacing


def image(height: float, draw: Callable[..., None], *arguments: Any) -> str:
    """Return what a function draws on a figure as wide as the page, as a PNG in base 64."""
    figure = new_figure(11, height)
    file = io.BytesIO()
    draw(figure, *arguments)
    figure.savefig(file, format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(file.getvalue()).decode()


def check_page(path: str | os.PathLike[str]) -> None:
    """Refuse, before any long work, a page that could not be made or opened."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"The report is a web page, and {os.fspath(path)!r} would not open as one. End it in .html.")
    new_figure(1, 1)  # which says if matplotlib is missing


@contextmanager
def writing_page(path: str | os.PathLike[str], template: str) -> Iterator[dict[str, Any]]:
    """Give a dict for a template's fields, and write the page once the block has filled it. Text is escaped."""
    check_page(path)
    loader = jinja2.PackageLoader("hrk_torch.analysis", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    fields: dict[str, Any] = {}
    with replacing(Path(path)) as draft:
        yield fields
        draft.write_text(environment.get_template(template).render(**fields), "utf-8", "xmlcharrefreplace")
