"""The `hrk-torch` command."""

import argparse
import csv
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from botorch.exceptions import ModelFittingError
from torch import Tensor

from hrk_torch import demo
from hrk_torch.analysis import coverage, interval_score, proper_score, rmse
from hrk_torch.analysis.plots import plot_report
from hrk_torch.analysis.scores import left_out_sites
from hrk_torch.campaign import Campaign
from hrk_torch.campaign.policy import GOALS, default_model
from hrk_torch.core.numerics.geometry import input_box
from hrk_torch.core.runs import group_runs
from hrk_torch.inputs.cells import as_text, name_key
from hrk_torch.inputs.checks import check_count, listing
from hrk_torch.inputs.dataset import Dataset
from hrk_torch.inputs.table import Table
from hrk_torch.models.base import KrigingModel


class Sheet(NamedTuple):
    """A table of runs. `y` is NaN for the pending and the failed ones."""

    names: list[str]
    given: dict[str, tuple[float, float]]  # the bounds, by column
    X: Tensor
    y: Tensor
    is_pending: Tensor


def _note(message: str) -> None:
    print(message, file=sys.stderr)


def _named_range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, limits = text.rpartition("=")
    try:
        low, high = map(float, limits.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=LOW:HIGH, such as speed=0.5:2") from None
    if not (name and -math.inf < low < high < math.inf):
        raise argparse.ArgumentTypeError(f"{text!r} needs a name, and finite bounds with LOW below HIGH")
    return name, (low, high)


def _read_runs(args: argparse.Namespace) -> Sheet:
    table = Table(args.runs, [args.response, *(name for name, _ in args.bounds)])
    # A list with commas is split, unless it is one column's name.
    keys = set(map(name_key, table.names))
    listed = [part for name in args.inputs for part in ([name] if name_key(name) in keys else name.split(","))]
    response, bounded = (
        table.names[table.column(args.response)],
        [table.names[table.column(name)] for name, _ in args.bounds],
    )
    names = list(dict.fromkeys([*(table.names[table.column(name)] for name in listed), *bounded]))
    if response in names or len(set(bounded)) < len(bounded):
        raise ValueError("Name each input once in --bounds, and do not name the response as an input.")
    names = names or [name for name in table.numeric_columns() if name != response]
    if not names:
        raise ValueError(
            f"{args.runs} has no numeric column beside {response!r}. Name the inputs with --inputs or --bounds."
        )
    unused = [name for name in table.names if name and name not in (*names, response)]
    _note(f"Inputs: {', '.join(names)}." + (f" Not used: {', '.join(unused)}." if unused else ""))

    X, responses = table.points(names), table.responses(args.response)
    y = X.new_tensor([math.nan if value is None else value for value in responses])
    sheet = Sheet(
        names,
        dict(zip(bounded, (box for _, box in args.bounds), strict=True)),
        X,
        y,
        X.new_tensor([v is None for v in responses]).bool(),
    )
    done, pending = y.isfinite(), int(sheet.is_pending.sum())
    _note(f"Runs: {int(done.sum())} finished, {pending} pending, {int((~done).sum()) - pending} failed.")
    if done.any() and not args.noisy:
        numbers = [row.number for row, ok in zip(table.rows, done.tolist(), strict=True) if ok]
        Dataset(X[done], y[done, None]).check_deterministic(
            f"{args.runs}: column {response!r}", "Pass --noisy.", numbers
        )
    return sheet


def _bounds(sheet: Sheet) -> Tensor:
    """Return the given bounds, and the range of the runs for the other inputs."""
    missing = [(i, name) for i, name in enumerate(sheet.names) if name not in sheet.given]
    flat = [name for i, name in missing if len(sheet.X[:, i].unique()) < 2]
    if flat:
        raise ValueError(f"The runs give no range for {listing(flat)}. Pass --bounds NAME=LOW:HIGH for each input.")
    ranges = {name: (float(sheet.X[:, i].min()), float(sheet.X[:, i].max())) for i, name in missing}
    if ranges:
        _note(
            "Bounds from the runs: "
            + ", ".join(f"{name}={low:g}:{high:g}" for name, (low, high) in ranges.items())
            + "."
        )
    return sheet.X.new_tensor([(ranges | sheet.given)[name] for name in sheet.names]).T


def _fit(sheet: Sheet, args: argparse.Namespace, least: int) -> KrigingModel:
    done = sheet.y.isfinite()
    if not done.any() or len(group_runs(sheet.X[done]).first) < least:
        raise ValueError(
            f"{args.runs} needs finished runs at {least} or more distinct inputs. Get some from `hrk-torch suggest`."
        )
    model = default_model(args.noisy)(sheet.X[done], sheet.y[done]).fit()
    if not (args.noisy or model.assumes_exact_runs):
        _note("No smooth surface passes through the runs, so the fit smooths them. If they are noisy, pass --noisy.")
    return model


def _print_table(names: Sequence[str], values: Tensor) -> None:
    csv.writer(sys.stdout, lineterminator="\n").writerows([map(as_text, names), *values.tolist()])


def _suggest(args: argparse.Namespace) -> None:
    if (args.goal == "contour") != (args.threshold is not None):
        raise ValueError("--goal contour needs --threshold, and no other goal takes one. Pass both or neither.")
    sheet = _read_runs(args)
    d, is_empty = len(sheet.names), not len(sheet.X)
    count = (10 * d if is_empty else 1) if args.n is None else args.n
    check_count(count, "-n")
    campaign = Campaign(
        _bounds(sheet),
        goal=args.goal,
        threshold=args.threshold,
        noisy=args.noisy,
        n_initial=count if is_empty else 2 * d + 2,
        seed=args.seed,
    )
    campaign.tell(sheet.X[~sheet.is_pending], sheet.y[~sheet.is_pending], "The table marks it as failed.")
    campaign.add_pending(sheet.X[sheet.is_pending])
    _print_table(sheet.names, campaign.ask(count))


def _predict(args: argparse.Namespace) -> None:
    sheet = _read_runs(args)
    X = Table(args.points, sheet.names).points(sheet.names)
    prediction = _fit(sheet, args, least=2).predict(X)
    # The roughness of exact runs belongs to the response, and noise does not.
    lower, upper = prediction.interval(args.level, observation_noise=not args.noisy)
    variance = prediction.variance if args.noisy else prediction.variance + prediction.noise_variance
    columns = {"mean": prediction.mean, "sd": variance.sqrt(), "lower": lower, "upper": upper}
    if args.noisy:
        columns["noise_sd"] = prediction.noise_variance.sqrt()
    labels = [f"predicted_{label}" if label in map(name_key, sheet.names) else label for label in columns]
    _print_table([*sheet.names, *labels], torch.cat([X, *columns.values()], -1))


def _report(args: argparse.Namespace) -> None:
    if Path(args.out).exists() and os.path.samefile(args.out, args.runs):
        raise ValueError("--out is the table of runs itself. Name another file, such as report.png.")
    sheet = _read_runs(args)
    model = _fit(sheet, args, least=3)
    observed, predicted, variance, lower, upper, _ = left_out_sites(model)
    scores = {
        "RMSE": rmse(predicted, observed),
        "95% coverage": coverage(lower, upper, observed),
        "interval score": interval_score(lower, upper, observed),
        "proper score": proper_score(predicted, variance, observed),
    }
    print(f"Leave-one-out scores of {type(model).__name__} at {len(observed)} sites")
    print("\n".join(f"{name:16}{value:.4g}" for name, value in scores.items()))

    box = input_box(sheet.X)
    for name, limits in sheet.given.items():
        box[:, sheet.names.index(name)] = box.new_tensor(limits)
    plot_report(model, box, sheet.names).savefig(args.out)
    _note(f"Saved the plots to {args.out}.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="hrk-torch", description="Emulate a simulator, and choose its next runs.")
    commands = parser.add_subparsers(dest="command", required=True)
    table = argparse.ArgumentParser(add_help=False)
    table.add_argument("runs", metavar="RUNS", help="a CSV or TSV file with one row for each run")
    table.add_argument(
        "--response", required=True, metavar="NAME", help='its column: empty if pending, "failed" or "nan" if failed'
    )
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    table.add_argument("--inputs", metavar="NAME", help="the input columns (default: every other numeric one)", **many)
    table.add_argument(
        "--bounds", metavar="NAME=LOW:HIGH", type=_named_range, help="input columns with their ranges", **many
    )
    table.add_argument("--noisy", action="store_true", help="equal inputs can give different responses")

    suggest = commands.add_parser("suggest", parents=[table], help="print the next runs as CSV")
    suggest.add_argument(
        "-n", type=int, metavar="Q", help="how many (default: 1, or 10 for each input if there are no runs)"
    )
    suggest.add_argument("--goal", choices=GOALS, default="emulate")
    suggest.add_argument("--threshold", type=float, metavar="T", help="the level, for --goal contour")
    suggest.add_argument("--seed", type=int, default=0, metavar="S")
    suggest.set_defaults(function=_suggest)

    predict = commands.add_parser("predict", parents=[table], help="print the mean, sd and interval at some points")
    predict.add_argument("points", metavar="POINTS", help="a table with the input columns")
    predict.add_argument("--level", type=float, default=0.95, help="the interval's probability (default: 0.95)")
    predict.set_defaults(function=_predict)

    report = commands.add_parser("report", parents=[table], help="print leave-one-out scores and save plots")
    report.add_argument("--out", required=True, metavar="FILE", help="where to save the plots: .png, .pdf or .svg")
    report.set_defaults(function=_report)

    show = commands.add_parser("demo", help="compare HRK with ordinary kriging on two problems")
    show.add_argument("--out", default="hrk-torch-demo.png", metavar="FILE", help="where to save the figure")
    show.set_defaults(function=lambda args: demo.run(args.out))
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = _parser().parse_args(arguments)
    try:
        args.function(args)
    except (ValueError, OSError, RuntimeError, ImportError, ModelFittingError) as error:
        _note(f"hrk-torch: error: {error}")
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
