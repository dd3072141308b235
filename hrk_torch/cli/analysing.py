"""The commands that write a report, and that infer inputs from measurements."""

import argparse
import sys
from pathlib import Path
from typing import Any

from hrk_torch.analysis import coverage, infer, interval_score, proper_score, report, rmse
from hrk_torch.analysis.canvas import Subject, new_figure
from hrk_torch.analysis.inference.pictures import write_page
from hrk_torch.analysis.pages import check_page
from hrk_torch.analysis.plots import plot_summary
from hrk_torch.analysis.scores import left_out_sites
from hrk_torch.cli import note
from hrk_torch.cli.modelling import check_out, finished_rows, fitted, model_for
from hrk_torch.cli.sheet import read_sheet
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.spaces.kinds import Categorical
from hrk_torch.inputs.tables.cells import name_key, write_table
from hrk_torch.inputs.tables.table import Table
from hrk_torch.models.describe import numbering_rows
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.support.files import replacing


def report_command(args: argparse.Namespace) -> None:
    """Print left-out scores, and write the report."""
    check_out(args, "report.html")
    new_figure(1, 1)  # before the fit, it says if matplotlib is missing
    sheet = read_sheet(args)
    model = fitted(sheet, args, least=3)
    observed, predicted, variance, lower, upper, *_, swept = left_out_sites(model)
    scores = {
        "RMSE": rmse(predicted, observed),
        "95% coverage": coverage(lower, upper, observed),
        "interval score": interval_score(lower, upper, observed),
        "proper score": proper_score(predicted, variance, observed),
    }
    how = "" if swept is None else f", each with its whole level of {sheet.space.labels[swept]}"
    print(f"Leave-one-out scores of {type(model).__name__} at {len(observed)} sites{how}")
    print("\n".join(f"{name:16}{value:.4g}" for name, value in scores.items()))
    with numbering_rows(str(args.runs), finished_rows(sheet)):
        note(model)
    failed = sheet.X[~sheet.is_done & ~sheet.is_pending]
    if Path(args.out).suffix.lower() in (".html", ".htm"):
        with numbering_rows(Path(args.runs).name, finished_rows(sheet)):
            note(report(model, args.out, failed=failed))
    else:
        plot_summary(Subject.of(model, failed=failed)).savefig(args.out)
    note(f"Saved the report to {args.out}.")


def _measured(path: str, model: Surrogate) -> tuple[dict[str, list[Any]], dict[str, list[Any]]]:
    """Return the columns of a table that are among a model's inputs and outputs, and those of the outputs' sds."""
    space = model.reader.space
    outputs = model.dataset.labels
    table = Table(path, [])
    measured: dict[str, list[Any]] = {name: table.responses(name) for name in outputs if table.has_column(name)}
    if not measured:
        raise ValueError(
            f"{path} has a column for none of the outputs, {listing(outputs)}. Give its columns their names."
        )
    for name, one in zip(space.labels, space.inputs, strict=True):
        if table.has_column(name):
            column = table.indices(name, one.levels) if isinstance(one, Categorical) else table.points([name])[:, 0]
            measured[name] = list(map(one.value, column.tolist()))
    own_sd = {name: table.responses(f"{name}_sd") for name in outputs if table.has_column(f"{name}_sd")}
    used = set(map(name_key, [*measured, *(f"{name}_sd" for name in own_sd)]))
    if unused := [name for name in table.names if name and name_key(name) not in used]:
        note(f"Not used: {listing(unused, 30)}.")
    return measured, own_sd


def infer_command(args: argparse.Namespace) -> None:
    """Print the posterior of the inputs that were not measured."""
    is_page = args.out is not None and Path(args.out).suffix.lower() != ".csv"
    if is_page:
        check_page(args.out)
    elif args.out is not None:
        check_out(args, "draws.csv")
    noise_sd: dict[str, Any] = dict(args.noise_sd or ())
    if "" in noise_sd and len(args.noise_sd) > 1:
        raise ValueError("--noise-sd takes one number for all the outputs, or NAME=SD for each.")
    model = model_for(args)
    measured, own_sd = _measured(args.measured, model)
    if own_sd:
        noise_sd = {name: own_sd.get(name, noise_sd.get(name, noise_sd.get(""))) for name in model.dataset.labels}
    sd = noise_sd.get("", noise_sd or None)
    posterior = infer(model, measured, sd, None, args.discrepancy, args.seed, averaged=args.averaged)
    if is_page:
        write_page(posterior, args.out)
    elif args.out is not None:
        with replacing(Path(args.out)) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
            write_table(file, posterior.names, zip(*posterior.to_columns().values(), strict=True))
    if args.suggest is None:
        print(posterior)
    else:
        note(posterior)
        labels = model.reader.space.labels
        write_table(sys.stdout, labels, (map(run.get, labels) for run in posterior.suggest(args.suggest)))
