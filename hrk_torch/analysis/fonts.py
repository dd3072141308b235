"""Drawing users' names in any script. Importing this needs matplotlib."""

import warnings
from functools import cache

from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.text import Text

PLACEHOLDER_FONTS = ("Last Resort", "LastResort", ".LastResort")  # they have a box for every character


def _has(path: str, character: str) -> bool:
    try:
        return bool(get_font(path).get_char_index(ord(character)))
    except (OSError, RuntimeError):  # matplotlib's list can name a font that has since been removed
        return False


@cache
def _family_with(character: str) -> str | None:
    """Return the name of an installed font whose regular face has a character."""
    for name in sorted({entry.name for entry in fontManager.ttflist}):
        if not name.startswith(PLACEHOLDER_FONTS) and _has(findfont(FontProperties(family=[name])), character):
            return name
    return None


@cache
def _warn_once() -> None:
    warnings.warn(
        "No installed font has all the characters of your names, so plots show boxes for some. Install one, such as "
        "Noto Sans CJK, and empty the folder matplotlib.get_cachedir().",
        stacklevel=2,
    )


def _add_fallbacks(text: Text) -> None:
    """Follow a text's own font with others for the characters that it lacks."""
    own = findfont(text.get_fontproperties())
    lacking = (character for character in text.get_text() if character.isprintable() and not _has(own, character))
    families = [_family_with(character) for character in lacking]
    if None in families:
        _warn_once()
    text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *filter(None, families)])))


class LegibleFigure(Figure):
    """A figure that finds fonts for its texts as it is drawn, and leaves matplotlib's settings alone."""

    def draw(self, renderer: RendererBase) -> None:
        texts = [text for text in self.findobj(Text) if not text.get_text().isascii()]
        for text in texts:
            _add_fallbacks(text)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
            super().draw(renderer)
