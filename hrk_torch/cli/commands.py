"""What each command does."""

import argparse
import os
import sys
from collections.abc import Callable
from itertools import cycle
from pathlib import Path
from typing import Any

import torch
from botorch.exceptions import BotorchError, BotorchWarning, ModelFittingError

from hrk_torch import demo
from hrk_torch.analysis import coverage, infer, interval_score, proper_score, report, rmse
from hrk_torch.analysis.canvas import Subject, new_figure
from hrk_torch.analysis.inference.pictures import write_page
from hrk_torch.analysis.pages import check_page
from hrk_torch.analysis.plots import plot_summary
from hrk_torch.analysis.scores import left_out_sites
from hrk_torch.campaign import Campaign
from hrk_torch.campaign.campaign import MAX_BATCH
from hrk_torch.cli import note
from hrk_torch.cli.run import run
from hrk_torch.cli.sheet import Sheet, read_sheet, split_names
from hrk_torch.core.runs import group_runs
from hrk_torch.emulator import Emulator
from hrk_torch.inputs.arrays.checks import check_count, check_limit, listing
from hrk_torch.inputs.spaces.kinds import Categorical
from hrk_torch.inputs.tables.cells import name_key, write_table
from hrk_torch.inputs.tables.runs_table import check_repeats, read_points
from hrk_torch.inputs.tables.table import Table
from hrk_torch.loading import load
from hrk_torch.models.describe import numbering_rows, output_labels
from hrk_torch.models.files.storage import is_model_file
from hrk_torch.models.observations.response import Response
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.support.files import replacing

REFUSALS = ValueError, OSError, RuntimeError, ImportError, ModelFittingError, BotorchError
ADVICE = BotorchWarning


def _fitted(sheet: Sheet, args: argparse.Namespace, least: int) -> Emulator:
    done = sheet.is_done
    if not done.any() or len(group_runs(sheet.X[done]).first) < least:
        raise ValueError(
            f"{args.runs} needs finished runs at {least} or more distinct inputs. Get some from `hrk-torch suggest`."
        )
    with numbering_rows(str(args.runs), _finished_rows(sheet)):
        model = Emulator(
            sheet.X[done],
            dict(zip(sheet.responses, sheet.Y[done].T.numpy(), strict=True)),
            space=sheet.space,
            noisy=args.noisy,
            robust=args.robust,
            gradients=None if sheet.gradients is None else sheet.gradients[done],
        ).fit()
    if not (args.noisy or model.assumes_exact_runs):
        note("No smooth surface passes through the runs, so the fit smooths them. If they are noisy, pass --noisy.")
    return model


def _finished_rows(sheet: Sheet) -> list[int]:
    return [row for row, done in zip(sheet.rows, sheet.is_done.tolist(), strict=True) if done]


def _check_out(args: argparse.Namespace, example: str) -> None:
    tables = {"runs": args.runs, "measurements": getattr(args, "measured", args.runs)}
    for what, path in tables.items():
        if Path(args.out).exists() and os.path.samefile(args.out, path):
            raise ValueError(f"--out is the table of {what} itself. Name another file, such as {example}.")


def _fit(args: argparse.Namespace) -> None:
    _check_out(args, "runs.model")
    sheet = read_sheet(args)
    model = _fitted(sheet, args, least=2)
    model.save(args.out)
    with numbering_rows(str(args.runs), _finished_rows(sheet)):
        print(model)
    note(f"Saved the model to {args.out}.")


def _model_for(args: argparse.Namespace) -> Surrogate:
    """Return the model in a file, or one fitted to a table."""
    if not is_model_file(args.runs):
        if not args.response:
            raise ValueError(f"{args.runs} is not a file from `hrk-torch fit`. If it is a table, pass --response NAME.")
        return _fitted(read_sheet(args), args, least=2)
    if args.inputs or args.bounds or args.fidelity:
        raise ValueError(
            f"{args.runs} is a model, and has its own inputs. Leave out --inputs, --bounds and --fidelity."
        )
    model = load(args.runs)
    names = model.output_names or []
    keys = list(map(name_key, names))
    wanted = [name_key(name) for name in split_names(args.response, names)]
    if set(wanted) - set(keys) and (names or model.num_outputs > 1):
        raise ValueError(
            f"{args.runs} models {listing(names or ['unnamed outputs'])}. Pass some as --response, or none."
        )
    if wanted and names:
        model = model.subset_output([keys.index(key) for key in dict.fromkeys(wanted)])
    if model.batch_shape:
        raise ValueError(f"{args.runs} holds a batch of models. Use it from Python.")
    args.noisy |= getattr(model, "noisy", False)
    return model


def _predict(args: argparse.Namespace) -> None:
    model = _model_for(args)
    space = model.reader.space
    optional = [] if space.fidelity_column is None else [space.labels[space.fidelity_column]]
    X = read_points(Table(args.points, [name for name in space.required if name not in optional]), space, optional)
    prediction = model.predict(X)
    response = Response.of(model)
    is_random = args.noisy or (response.is_random and response.units.counts_roughness)  # an older file needs the flag
    lower, upper = prediction.interval(args.level, observation_noise=args.observation_noise or not is_random)
    variance = prediction.variance if is_random else prediction.variance + prediction.noise_variance
    columns = {"mean": prediction.mean, "sd": variance.sqrt(), "lower": lower, "upper": upper}
    if args.noisy:
        columns["noise_sd"] = prediction.noise_variance.sqrt()
    columns["median"] = prediction.median
    if is_random:  # as replicates show, if nobody said so. Then it comes last
        columns.setdefault("noise_sd", prediction.noise_variance.sqrt())
    starts = [f"{name}_" for name in output_labels(model)] if model.num_outputs > 1 else [""]
    labels = [start + label for start in starts for label in columns]
    labels = [f"predicted_{label}" if name_key(label) in map(name_key, space.labels) else label for label in labels]
    rows = zip(space.records(X), torch.stack(list(columns.values()), -1).flatten(-2).tolist(), strict=True)
    write_table(
        sys.stdout, [*space.labels, *labels], ([*map(inputs.get, space.labels), *values] for inputs, values in rows)
    )


def _export(args: argparse.Namespace) -> None:
    _check_out(args, "model.c")
    _model_for(args).export(args.out, observation_noise=args.observation_noise)
    note(f"Saved the emulator to {args.out}.")


def _goal(goals: list[str], responses: list[str]) -> str | dict[str, str]:
    """Return the goal of a campaign. One direction serves every response."""
    if len(goals) not in (1, len(responses)) or (goals == ["contour"] and len(responses) > 1):
        raise ValueError(f"--goal {','.join(goals)} does not suit {listing(responses)}. Give one for each --response.")
    if goals[0] in ("emulate", "contour"):
        return goals[0]
    return dict(zip(responses, cycle(goals), strict=False))


def _suggest(args: argparse.Namespace) -> None:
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
        seed=args.seed,
    )
    campaign.n_initial = count if is_empty else min(2 * len(space.inputs) + 2, campaign.n_initial)
    has_ended = ~sheet.is_pending
    if has_ended.any():
        outputs = dict(zip(sheet.responses, sheet.Y[has_ended].T.numpy(), strict=True))
        gradients = None if sheet.gradients is None else sheet.gradients[has_ended]
        campaign.tell(sheet.X[has_ended], outputs, "The table marks it as failed.", gradients=gradients)
    campaign.add_pending(sheet.X[sheet.is_pending])
    with numbering_rows(str(args.runs), _finished_rows(sheet)):
        write_table(sys.stdout, space.labels, (inputs.values() for inputs in campaign.ask(count)))


def _report(args: argparse.Namespace) -> None:
    _check_out(args, "report.html")
    new_figure(1, 1)  # before the fit, it says if matplotlib is missing
    sheet = read_sheet(args)
    model = _fitted(sheet, args, least=3)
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
    with numbering_rows(str(args.runs), _finished_rows(sheet)):
        note(model)
    failed = sheet.X[~sheet.is_done & ~sheet.is_pending]
    if Path(args.out).suffix.lower() in (".html", ".htm"):
        with numbering_rows(Path(args.runs).name, _finished_rows(sheet)):
            note(report(model, args.out, failed=failed))
    else:
        plot_summary(Subject.of(model, failed=failed)).savefig(args.out)
    note(f"Saved the report to {args.out}.")


def _measured(path: str, model: Surrogate) -> dict[str, list[Any]]:
    """Return the columns of a table that are among a model's inputs and outputs."""
    space = model.reader.space
    outputs = output_labels(model)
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
    used = set(map(name_key, measured))
    if unused := [name for name in table.names if name and name_key(name) not in used]:
        note(f"Not used: {listing(unused, 30)}.")
    return measured


def _infer(args: argparse.Namespace) -> None:
    is_page = args.out is not None and Path(args.out).suffix.lower() != ".csv"
    if is_page:
        check_page(args.out)
    elif args.out is not None:
        _check_out(args, "draws.csv")
    noise_sd = dict(args.noise_sd or ())
    if "" in noise_sd and len(args.noise_sd) > 1:
        raise ValueError("--noise-sd takes one number for all the outputs, or NAME=SD for each.")
    model = _model_for(args)
    posterior = infer(
        model, _measured(args.measured, model), noise_sd.get("", noise_sd or None), None, args.discrepancy, args.seed
    )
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


COMMANDS: dict[str, Callable[[argparse.Namespace], None]] = {
    "fit": _fit,
    "predict": _predict,
    "export": _export,
    "suggest": _suggest,
    "report": _report,
    "infer": _infer,
    "run": run,
    "demo": lambda args: demo.run(args.out),
}
