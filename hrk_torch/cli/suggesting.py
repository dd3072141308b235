"""The command that chooses further runs."""

import argparse
import sys

from hrk_torch.analysis.design.answer import NoReliableDesign
from hrk_torch.campaign import Campaign
from hrk_torch.campaign.campaign import MAX_BATCH
from hrk_torch.cli import note
from hrk_torch.cli.modelling import declared, finished_rows
from hrk_torch.cli.question import given, question
from hrk_torch.cli.sheet import read_sheet
from hrk_torch.inputs.arrays.checks import check_count, check_limit, listing
from hrk_torch.inputs.runs.errors import error_name
from hrk_torch.inputs.tables.cells import write_table
from hrk_torch.inputs.tables.runs_table import check_repeats
from hrk_torch.models.describe import numbering_rows

NEAR = 0.02  # of each range, within which noisy runs are as good as replicates


def _note_replicates(campaign: Campaign, count: int) -> None:
    U = campaign.space.to_unit(campaign.pending[-count:])
    if repeats := int(((U[:, None] - U).abs().amax(-1) < NEAR).tril(-1).any(-1).sum()):
        note(f"{repeats} of these runs repeat another, or nearly. They are meant as replicates: make each one.")


def _note_best(campaign: Campaign) -> None:
    try:
        note(campaign.best.design)
    except NoReliableDesign as error:
        note(error)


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
    if not args.noisy and not args.robust:
        responses = dict(zip(sheet.responses, sheet.Y.T, strict=True))
        check_repeats(args.runs, sheet.rows, sheet.X, responses, "Pass --noisy.")
    ranges = {name: sheet.X[:, space.labels.index(name)].unique() for name in sheet.unbounded}
    if flat := [name for name, values in ranges.items() if len(values) < 2]:
        raise ValueError(f"The runs give no range for {listing(flat)}. Pass --bounds NAME=LOW:HIGH for each input.")
    if ranges:
        note("Bounds from the runs: " + ", ".join(f"{k}={v[0]:g}:{v[-1]:g}" for k, v in ranges.items()) + ".")

    count = args.n or (min(10 * len(space.inputs), MAX_BATCH) if is_empty else 1)
    campaign = Campaign(
        **question(args, space, sheet.responses),
        input_constraints=args.input_constraints,
        robust=args.robust,
        threshold=args.threshold,
        noisy=args.noisy,
        outputs=declared(sheet, args),
        seed=args.seed,
    )
    campaign.n_initial = count if is_empty else min(2 * len(space.inputs) + 2, campaign.n_initial)
    has_ended = ~sheet.is_pending
    if has_ended.any():
        outputs = dict(zip(sheet.responses, sheet.Y[has_ended].T.numpy(), strict=True))
        outputs |= {error_name(name): sd[has_ended].numpy() for name, sd in sheet.sd.items()}
        gradients = None if sheet.gradients is None else sheet.gradients[has_ended]
        campaign.tell(sheet.X[has_ended], outputs, "The table marks it as failed.", gradients=gradients)
    campaign.add_pending(sheet.X[sheet.is_pending])
    with numbering_rows(str(args.runs), finished_rows(sheet)):
        runs = campaign.ask(count, at=given(args, space))
        write_table(sys.stdout, space.labels, (inputs.values() for inputs in runs))
        if args.noisy:
            _note_replicates(campaign, count)
        if has_ended.sum() > campaign.n_initial and (
            args.scatter or args.uncertain or args.reliability or args.quantile
        ):
            _note_best(campaign)
