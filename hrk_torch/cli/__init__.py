"""The `hrk-torch` command. This module imports no torch, so that help and usage errors are instant."""

import argparse
import io
import math
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

GOALS = ("emulate", "minimize", "maximize", "contour")
_FORMS = "speed=0.5:2, p=0.5:50:log, fins=2:9:int or fuel=H2,CH4"

_DECLARATIONS = "met=binary, lost=count, power=low:0,high:2200,unit:W or T=failed:-1"
_FIDELITY = "mesh=coarse,fine or, with costs, mesh=coarse:1,fine:6"


class Bound(NamedTuple):
    """One of `--bounds`: a range with its flags, or some levels."""

    name: str
    ends: tuple[float, float] = (0, 0)
    flags: tuple[str, ...] = ()
    levels: tuple[str, ...] = ()


def note(message: object) -> None:
    """Tell the user something, apart from the results."""
    if sys.stderr is not None:  # print would then write among the results
        print(message, file=sys.stderr)


def _bound(text: str) -> Bound:
    name, _, rest = text.rpartition("=")
    if name and "," in rest and ":" not in rest:
        return Bound(name, levels=tuple(level.strip() for level in rest.split(",")))
    parts = rest.split(":")
    try:
        low, high = map(float, parts[:2])
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not NAME=LOW:HIGH or a list of levels, such as {_FORMS}"
        ) from None
    if not (name and -math.inf < low < high < math.inf and set(parts[2:]) <= {"log", "int"}):
        raise argparse.ArgumentTypeError(
            f"{text!r} needs a name, and finite bounds with LOW below HIGH, such as {_FORMS}"
        )
    return Bound(name, (low, high), tuple(parts[2:]))


class Levels(NamedTuple):
    """What `--fidelity` gives."""

    name: str
    levels: tuple[str, ...]
    costs: tuple[float, ...] | None


def _fidelity(text: str) -> Levels:
    name, _, rest = text.rpartition("=")
    parts = [part.strip().partition(":") for part in rest.split(",")]
    try:
        costs = tuple(float(cost) for _, _, cost in parts) if ":" in rest else None
    except ValueError:
        name = ""
        costs = None
    if not name or len(parts) < 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not a column and its levels, such as {_FIDELITY}")
    return Levels(name, tuple(level.strip() for level, _, _ in parts), costs)


def _noise(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    try:
        return name, float(number)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, or NAME=SD as in voltage=0.005") from None


def _declaration(text: str) -> tuple[str, dict[str, Any]]:
    name, _, rest = text.rpartition("=")
    settings: dict[str, Any] = {}
    try:
        for key, colon, value in (part.partition(":") for part in rest.split(",")):
            if not name or (colon and key not in ("low", "high", "failed", "unit")):
                raise ValueError(key)
            if colon:
                settings[key] = value if key == "unit" else float(value)
            else:
                settings["kind"] = key
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a response and its settings, as in {_DECLARATIONS}"
        ) from None
    return name, settings


def _setting(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not name or not value:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, value


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def _goals(text: str) -> list[str]:
    goals = [goal.strip() for goal in text.split(",")]
    if len(goals) == 1 and _is_number(goals[0]):
        return goals
    if not set(goals) <= (set(GOALS) if len(goals) == 1 else {"minimize", "maximize"}):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not one of {', '.join(GOALS)}, a target value, or a list such as minimize,maximize"
        )
    return goals


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="hrk-torch", description="Emulate a simulator, and choose its next runs.")
    commands = parser.add_subparsers(dest="command", required=True)

    def on_runs(
        name: str, purpose: str, takes_model: bool = False, takes_several: bool = False
    ) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose)
        many = dict[str, Any](nargs="+", action="extend", default=[])
        table = "a CSV, TSV, Markdown or Excel table with one row for each run"
        command.add_argument("runs", metavar="RUNS", help=f"{table}, or a file from `fit`" if takes_model else table)
        responses = 'its column: empty if pending, "failed" or "NA" if failed'
        responses += ". For several, repeat the flag or put commas between them" if takes_several else ""
        command.add_argument(
            "--response", required=not takes_model, action="append", default=[], metavar="NAME", help=responses
        )
        command.set_defaults(takes_several=takes_several)
        command.add_argument(
            "--inputs", metavar="NAME", help="the input columns (default: every other numeric one)", **many
        )
        command.add_argument(
            "--bounds", metavar="NAME=LOW:HIGH", type=_bound, help=f"input columns, as in {_FORMS}", **many
        )
        command.add_argument(
            "--fidelity",
            metavar="NAME=LEVELS",
            type=_fidelity,
            help=f"the column with the simulator's version, the best last, as in {_FIDELITY}",
        )
        command.add_argument("--noisy", action="store_true", help="equal inputs can give different responses")
        command.add_argument(
            "--declare",
            metavar="NAME=SETTINGS",
            type=_declaration,
            help=f"what is known of a response, as in {_DECLARATIONS}",
            **many,
        )
        command.add_argument("--robust", action="store_true", help="set aside runs that the others contradict")
        return command

    fit = on_runs("fit", "fit an emulator, say what it chose, and save it", takes_several=True)
    fit.add_argument("--out", required=True, metavar="FILE", help="where to save the model")

    predict = on_runs(
        "predict", "print the mean, sd, interval and median at some points", takes_model=True, takes_several=True
    )
    predict.add_argument("points", metavar="POINTS", help="a table with the input columns")
    predict.add_argument("--level", type=float, default=0.95, help="the interval's probability (default: 0.95)")

    export = on_runs(
        "export", "write an emulator as a web page, as C or as an FMU", takes_model=True, takes_several=True
    )
    export.add_argument(
        "--out", required=True, metavar="FILE", help="a page (.html), a C99 file (.c) or an FMI 2.0 unit (.fmu)"
    )
    for command in (predict, export):
        command.add_argument(
            "--observation-noise", action="store_true", help="give intervals for a new run, with its noise"
        )

    suggest = on_runs("suggest", "print the next runs as CSV", takes_several=True)
    suggest.add_argument(
        "-n", type=int, metavar="Q", help="how many (default: 1, or 10 for each input if there are no runs)"
    )
    suggest.add_argument(
        "--goal",
        type=_goals,
        default=["emulate"],
        help=f"one of {', '.join(GOALS)}, or a target value; or for several responses a direction for each, as in "
        "minimize,maximize",
    )
    suggest.add_argument(
        "--input-constraints",
        nargs="+",
        action="extend",
        metavar="TEXT",
        help='what runs must keep, as in "a + b <= 1"',
    )
    suggest.add_argument("--threshold", type=float, metavar="T", help="the level, for --goal contour")
    by_name = dict[str, Any](nargs="+", action="extend", default=[], type=_setting)
    suggest.add_argument("--at", metavar="NAME=VALUE", help="inputs that are given for these runs", **by_name)
    suggest.add_argument(
        "--constraints", metavar="NAME=LOW:HIGH", help="what responses must keep, as in stress=:200", **by_name
    )
    suggest.add_argument("--reliability", type=float, metavar="P", help="the chance with which each must hold")
    suggest.add_argument("--quantile", type=float, metavar="P", help="that of the goal's response which counts")
    suggest.add_argument(
        "--scatter", metavar="NAME=SD", help="an input's tolerance, as in depth=0.3 or area=3%%", **by_name
    )
    suggest.add_argument(
        "--uncertain",
        metavar="NAME=DISTRIBUTION",
        help="an input that nobody chooses: a name in scipy.stats and its parameters, as in load=gumbel_r:46:7",
        **by_name,
    )
    suggest.add_argument("--seed", type=int, default=0, metavar="S")

    report = on_runs("report", "print leave-one-out scores, and save a page with a verdict and the ranked inputs")
    report.add_argument(
        "--out", required=True, metavar="FILE", help="a page (.html), or plots alone (.png, .pdf or .svg)"
    )

    infer = on_runs("infer", "find the inputs that explain some measurements", takes_model=True, takes_several=True)
    infer.add_argument("measured", metavar="MEASURED", help="a table of outputs and known inputs, an experiment a row")
    infer.add_argument(
        "--noise-sd",
        type=_noise,
        nargs="+",
        action="extend",
        metavar="SD",
        help="of a measurement: one number, or NAME=SD for each output (default: inferred)",
    )
    infer.add_argument(
        "--averaged",
        type=int,
        nargs="?",
        const=True,
        default=False,
        metavar="N",
        help="each measurement of a random simulator is a long-run average, or the mean of N outcomes",
    )
    infer.add_argument("--discrepancy", choices=("rational", "ordinary"), help="allow for what the simulator misses")
    infer.add_argument("--out", metavar="FILE", help="a page (.html), or the draws (.csv)")
    infer.add_argument(
        "--suggest", type=int, metavar="Q", help="print so many next runs as CSV, in place of the result"
    )
    infer.add_argument("--seed", type=int, default=0, metavar="S")

    run = commands.add_parser("run", help="run or resume a campaign on an external program")
    run.add_argument("study", metavar="STUDY", help="a TOML file with the inputs, the program and its outputs")
    run.add_argument("--workers", type=int, metavar="N", help="runs at once (default: 1, or all of Dask's threads)")
    run.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, whose workers see this folder")
    run.add_argument("--retry-failed", action="store_true", help="make the failed runs again first")
    run.add_argument(
        "--old-runs", choices=("keep", "set-aside"), help="what to do with them if the program has changed"
    )

    demo = commands.add_parser("demo", help="show where HRK puts its runs, and emulate methane ignition in Cantera")
    demo.add_argument(
        "--out", default="hrk-torch-demo.png", metavar="FILE", help="the figure. The report goes beside it"
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # redirected on Windows, it would be in a code page
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    args = _parser().parse_args(arguments)
    try:
        from hrk_torch.cli import commands

        with warnings.catch_warnings():
            warnings.simplefilter("default", commands.ADVICE)
            warnings.showwarning = lambda message, *_, **__: note(f"hrk-torch: warning: {message}")
            try:
                commands.execute(args)
            except commands.REFUSALS as error:
                note(f"hrk-torch: error: {error}")
                return 1
    except KeyboardInterrupt:
        return 130
    return 0
