"""The commands that fit a model, predict with it and export it."""

import argparse
import os
import sys
from pathlib import Path

import torch

from hrk_torch.cli import note
from hrk_torch.cli.sheet import Sheet, read_sheet, split_names
from hrk_torch.core.runs import group_runs
from hrk_torch.emulator import Emulator
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.runs.outputs import Output
from hrk_torch.inputs.tables.cells import name_key, write_table
from hrk_torch.inputs.tables.runs_table import read_points
from hrk_torch.inputs.tables.table import Table
from hrk_torch.loading import load
from hrk_torch.models.describe import numbering_rows
from hrk_torch.models.files.storage import is_model_file
from hrk_torch.models.observations.response import Response
from hrk_torch.models.surrogate import Surrogate


def declared(sheet: Sheet, args: argparse.Namespace) -> dict[str, Output]:
    """Return what --declare says, by the table's own names."""
    names = {name_key(name): name for name in sheet.responses}
    return {names.get(name_key(name), name): Output(**settings) for name, settings in args.declare}


def fitted(sheet: Sheet, args: argparse.Namespace, least: int) -> Emulator:
    """Fit a table's finished runs, which must be at `least` sites."""
    done = sheet.is_done
    if not done.any() or len(group_runs(sheet.X[done]).first) < least:
        raise ValueError(
            f"{args.runs} needs finished runs at {least} or more distinct inputs. Get some from `hrk-torch suggest`."
        )
    with numbering_rows(str(args.runs), finished_rows(sheet)):
        model = Emulator(
            sheet.X[done],
            dict(zip(sheet.responses, sheet.Y[done].T.numpy(), strict=True)),
            space=sheet.space,
            noisy=args.noisy,
            robust=args.robust,
            outputs=declared(sheet, args),
            gradients=None if sheet.gradients is None else sheet.gradients[done],
        ).fit()
    if not (args.noisy or model.assumes_exact_runs):
        note("No smooth surface passes through the runs, so the fit smooths them. If they are noisy, pass --noisy.")
    return model


def finished_rows(sheet: Sheet) -> list[int]:
    """Return the table's numbers of the rows that a model is fitted to."""
    return [row for row, done in zip(sheet.rows, sheet.is_done.tolist(), strict=True) if done]


def check_out(args: argparse.Namespace, example: str) -> None:
    """Refuse to write over a table that is read."""
    tables = {"runs": args.runs, "measurements": getattr(args, "measured", args.runs)}
    for what, path in tables.items():
        if Path(args.out).exists() and os.path.samefile(args.out, path):
            raise ValueError(f"--out is the table of {what} itself. Name another file, such as {example}.")


def fit_command(args: argparse.Namespace) -> None:
    """Fit a table, and save the model."""
    check_out(args, "runs.model")
    sheet = read_sheet(args)
    model = fitted(sheet, args, least=2)
    model.save(args.out)
    with numbering_rows(str(args.runs), finished_rows(sheet)):
        print(model)
    note(f"Saved the model to {args.out}.")


def model_for(args: argparse.Namespace) -> Surrogate:
    """Return the model in a file, or one fitted to a table."""
    if not is_model_file(args.runs):
        if not args.response:
            raise ValueError(f"{args.runs} is not a file from `hrk-torch fit`. If it is a table, pass --response NAME.")
        return fitted(read_sheet(args), args, least=2)
    if args.inputs or args.bounds or args.fidelity:
        raise ValueError(
            f"{args.runs} is a model, and has its own inputs. Leave out --inputs, --bounds and --fidelity."
        )
    if args.declare:
        raise ValueError(f"{args.runs} is a model, and keeps what was declared for its fit. Leave out --declare.")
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


def predict_command(args: argparse.Namespace) -> None:
    """Print predictions at a table of points."""
    model = model_for(args)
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
    starts = [f"{name}_" for name in model.dataset.labels] if model.num_outputs > 1 else [""]
    labels = [start + label for start in starts for label in columns]
    labels = [f"predicted_{label}" if name_key(label) in map(name_key, space.labels) else label for label in labels]
    rows = zip(space.records(X), torch.stack(list(columns.values()), -1).flatten(-2).tolist(), strict=True)
    write_table(
        sys.stdout, [*space.labels, *labels], ([*map(inputs.get, space.labels), *values] for inputs, values in rows)
    )


def export_command(args: argparse.Namespace) -> None:
    """Write the emulator for use without Python."""
    check_out(args, "model.c")
    model_for(args).export(args.out, observation_noise=args.observation_noise)
    note(f"Saved the emulator to {args.out}.")
