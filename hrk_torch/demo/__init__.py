"""`hrk-torch demo`: where HRK puts its runs on a test function, and a campaign on a real simulator."""

import os
import sys
from pathlib import Path

from hrk_torch.analysis import report
from hrk_torch.analysis.canvas import new_figure
from hrk_torch.demo import ignition, placement


def run(path: str | os.PathLike[str]) -> None:
    """Print the comparisons, and save the figure and the two pages. A part whose extra is missing says so."""
    trials = placement.compare()
    try:
        outcome = ignition.compare()
    except ImportError as error:
        outcome = None
        print(f"\nThe real simulator was left out. {error}", file=sys.stderr)
    try:
        figure = new_figure(12, 3.7 if outcome is None else 7.4)
    except ImportError as error:
        print(f"No figure was saved. {error}", file=sys.stderr)
        return
    rows = figure.subfigures(1 if outcome is None else 2, 1, squeeze=False)[:, 0]
    placement.draw(rows[0], trials)
    if outcome is not None:
        ignition.draw(rows[1], outcome)
    figure.savefig(path, dpi=90)
    print(f"\nSaved the figure to {path}.", flush=True)
    if outcome is not None:
        page = Path(path).with_suffix(".html")
        print(f"{report(outcome.campaign, page)} Saved the report to {page}.")
        explorer = page.with_stem(f"{page.stem}-explorer")
        outcome.campaign.model.export(explorer)
        print(f"Saved a page with sliders to {explorer}.")
