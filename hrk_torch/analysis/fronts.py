"""The trade-off between a campaign's goals."""

from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from hrk_torch.analysis.canvas import label, new_figure, numbers
from hrk_torch.models.verdict import DECADES_FROM
from hrk_torch.support.words import cell_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

MOST_NUMBERED = 30
PANELS_ACROSS = 3
BETTER = {"minimize": "less", "maximize": "more"}


class TradeOffs(NamedTuple):
    """Each goal's direction, their `n x m` values in the finished runs, which of those are feasible, and the front."""

    directions: dict[str, str]
    values: Tensor
    is_feasible: Tensor
    front: list[dict[str, Any]]

    @property
    def height(self) -> float:
        """That of its figure, in inches."""
        return 7.0 if len(self.directions) > PANELS_ACROSS else 4.2

    def table(self) -> list[list[str]]:
        """Return the front as text: a header, and a numbered row for each run, with the goals first."""
        names = list(dict.fromkeys([*self.directions, *(name for run in self.front for name in run)]))
        rows = [[str(k), *(cell_text(run.get(name), 5) for name in names)] for k, run in enumerate(self.front, 1)]
        return [["", *names], *rows]


def plot_front(campaign: Any) -> "Figure":
    """Draw a campaign's runs in each pair of its goals, with those of `campaign.front` marked and numbered."""
    trade_offs = campaign.trade_offs()
    figure = new_figure(6.5 if len(trade_offs.directions) == 2 else 13, trade_offs.height)
    draw_front(figure, trade_offs)
    return figure


def draw_front(figure: "FigureBase", trade_offs: TradeOffs) -> None:
    """Draw what `plot_front` does."""
    directions, values, is_feasible, front = trade_offs
    names = list(directions)
    pairs = list(combinations(range(len(names)), 2))
    across = min(len(pairs), PANELS_ACROSS)
    panels = figure.subplots(len(pairs) // across, across, squeeze=False).flatten()
    for panel, pair in zip(panels, pairs, strict=True):
        panel.plot(*numbers(values[is_feasible][:, pair]).T, ".", color="grey", label="other runs")
        if not is_feasible.all():
            panel.plot(*numbers(values[~is_feasible][:, pair]).T, "o", color="grey", mfc="none", label="not feasible")
        x, y = ([run[names[i]] for run in front] for i in pair)
        panel.plot(x, y, "o", color="C3", label="the front")
        for place, point in enumerate(zip(x, y, strict=True) if len(front) <= MOST_NUMBERED else (), 1):
            panel.annotate(str(place), point, xytext=(4, 4), textcoords="offset points", fontsize=7)
        for axis, i in zip((panel.xaxis, panel.yaxis), pair, strict=True):
            own = values[:, i][values[:, i].isfinite()]
            spans_decades = bool(len(own) and 0 < DECADES_FROM * own.min() < own.max())
            label(axis, f"{names[i]} ({BETTER[directions[names[i]]]} is better)", is_log=spans_decades)
    panels[0].legend()
