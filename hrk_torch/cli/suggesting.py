"""The command that chooses further runs."""

import argparse
import sys
from itertools import cycle

from hrk_torch.campaign import Campaign
from hrk_torch.campaign.campaign import MAX_BATCH
from hrk_torch.cli import note
from hrk_torch.cli.modelling import declared, finished_rows
from hrk_torch.cli.sheet import read_sheet
from hrk_torch.inputs.arrays.checks import check_count, check_limit, listing
from hrk_torch.inputs.tables.cells import write_table
from hrk_torch.inputs.tables.runs_table import check_repeats
from hrk_torch.models.describe import numbering_rows


def _goal(goals: list[str], responses: list[str]) -> str | dict[str, str]:
    """Return the goal of a campaign. One direction serves every response."""
    if len(goals) not in (1, len(responses)) or (goals == ["contour"] and len(responses) > 1):
        raise ValueError(f"--goal {','.join(goals)} does not suit {listing(responses)}. Give one for each --response.")
    if goals[0] in ("emulate", "contour"):
        return goals[0]
    return dict(zip(responses, cycle(goals), strict=False))


def suggest_command(args: argparse.Namespace) -> None:
    """Print the next runs."""
    if (args.goal == ["contour"]) != (args.threshold is not None):
        raise ValueError("--goal contour needs --threshold, and no other goal takes one. Pass both or neither.")
    if args.n is not None:
        check_count(args.n, "-n")
        check_limit(args.n, MAX_BATCH, "-n is {}", "Ask for fewer, run them, and ask again.")
    sheet = read_sheet(args)
    space = sheet.space
    is_empty = not len(sheet.X)
    if space.fidelity is not None and space.fidelity.costs is None:
        raise ValueError("To choose a level, --fidelity needs the cost of each, as in mesh=coarse:1,fine:6.")
    if not args.noisy:
        responses = dict(zip(sheet.responses, sheet.Y.T, strict=True))
        check_repeats(args.runs, sheet.rows, sheet.X, responses, "Pass --noisy.")
    ranges = {name: sheet.X[:, space.labels.index(name)].unique() for name in sheet.unbounded}
    if flat := [name for name, values in ranges.items() if len(values) < 2]:
        raise ValueError(f"The runs give no range for {listing(flat)}. Pass --bounds NAME=LOW:HIGH for each input.")
    if ranges:
        note("Bounds from the runs: " + ", ".join(f"{k}={v[0]:g}:{v[-1]:g}" for k, v in ranges.items()) + ".")

    count = args.n or (min(10 * len(space.inputs), MAX_BATCH) if is_empty else 1)
    campaign = Campaign(
        space,
        input_constraints=args.input_constraints,
        goal=_goal(args.goal, sheet.responses),
        threshold=args.threshold,
        noisy=args.noisy,
        outputs=declared(sheet, args),
        seed=args.seed,
    )
    campaign.n_initial = count if is_empty else min(2 * len(space.inputs) + 2, campaign.n_initial)
    has_ended = ~sheet.is_pending
    if has_ended.any():
        outputs = dict(zip(sheet.responses, sheet.Y[has_ended].T.numpy(), strict=True))
        gradients = None if sheet.gradients is None else sheet.gradients[has_ended]
        campaign.tell(sheet.X[has_ended], outputs, "The table marks it as failed.", gradients=gradients)
    campaign.add_pending(sheet.X[sheet.is_pending])
    with numbering_rows(str(args.runs), finished_rows(sheet)):
        write_table(sys.stdout, space.labels, (inputs.values() for inputs in campaign.ask(count)))
