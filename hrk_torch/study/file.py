"""Reading a study file. Every mistake is refused with the name of its key."""

import difflib
import math
import os
import re
import shutil
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from scipy import stats

from hrk_torch.acquisition.constrained import Limits
from hrk_torch.campaign.goals.exceedance import uncertain_space
from hrk_torch.campaign.goals.registry import GOALS, goal_of
from hrk_torch.campaign.goals.spec import GoalSpec
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.runs.curves import MOST_POINTS, POINTS
from hrk_torch.inputs.runs.errors import find_errors
from hrk_torch.inputs.runs.gradients import find_derivatives
from hrk_torch.inputs.runs.outputs import Output
from hrk_torch.inputs.spaces.kinds import SCATTERS, Categorical, Fidelity, Integer, Real, as_input
from hrk_torch.inputs.spaces.scatter import ScatteredSpace
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.study.folders import Results
from hrk_torch.study.keeper import RECORD, STDERR, STDOUT
from hrk_torch.study.outputs import Keyed, Matched, Reading, Tabled
from hrk_torch.study.program import Program
from hrk_torch.study.sources import Source, Use
from hrk_torch.study.templates import MARK, blocks, checked_names

USES: tuple[Use, ...] = ("templates", "files", "links")
SCRIPTS = (".py", ".sh", ".m", ".jl", ".r", ".pl", ".awk", ".js", ".tcl", ".jar", ".bat", ".ps1")

_NUMBER = (int, float)
_VALUE = (str, int, float, bool)
_GOAL = (str, dict)
_COLUMN = (str, int)
_SCATTER = (int, float, dict)
_DECLARED = {"kind": str, "low": _NUMBER, "high": _NUMBER, "unit": str, "failed": _NUMBER}
_WORDS: dict[Any, str] = {
    int: "a whole number",
    _NUMBER: "a finite number",
    str: "text in quotes",
    bool: "true or false",
    list: "a list in brackets",
    dict: "a table",
    _VALUE: "a finite number, or text in quotes",
    _COLUMN: "a heading in quotes, or a number from 1",
    _SCATTER: "a finite number, or a table",
    _GOAL: "text in quotes, or a table",
}


class Study(NamedTuple):
    """A checked study file. `options` are the arguments of its `Campaign`, and `spec` is what they ask for."""

    budget: int
    options: dict[str, Any]
    spec: GoalSpec
    program: Program
    start_from: Path | None
    target_error: float | None


class _Section:
    """A table of the file, with the types of the keys that it may have."""

    def __init__(self, values: Any, path: str, kinds: dict[str, Any], needed: tuple[str, ...] = ()) -> None:
        self.path = path
        if not isinstance(values, dict):
            raise ValueError(
                f"{path} is {values!r}. Write a table with the keys {', '.join(kinds)}, as in {{ key = 1 }}."
            )
        for key, value in values.items():
            if key not in kinds:
                hint = "".join(f" Did you mean {near}?" for near in difflib.get_close_matches(key, kinds, 1))
                raise self.fault(key, f"is not a key.{hint} The keys here are {', '.join(kinds)}.")
            is_kind = type(value) in (kinds[key] if isinstance(kinds[key], tuple) else [kinds[key]])
            if not is_kind or (isinstance(value, _NUMBER) and not abs(value) < 1e300):
                raise self.fault(key, f"is {value!r}. Write {_WORDS[kinds[key]]}.")
        self.values: dict[str, Any] = values
        self.need(*needed)

    def need(self, *keys: str) -> None:
        for key in keys:
            if self.values.get(key) in (None, [], {}, ""):
                raise self.fault(key, "is missing or empty. Add it.")

    def fault(self, key: str, words: str) -> ValueError:
        return ValueError(f"{self.path}.{key} {words}" if self.path else f"{key} {words}")

    def words(self, key: str) -> list[str]:
        if not all(isinstance(word, str) and "\0" not in word for word in self.values.get(key, [])):
            raise self.fault(key, "must hold only text. Put each entry in quotes.")
        return list(self.values.get(key, []))


@contextmanager
def _naming(key: object) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


def _distribution(name: str, values: dict[str, Any]) -> Any:
    """Return the SciPy distribution that a table names, at the parameters that it gives."""
    family = getattr(stats, str(values["distribution"]), None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ValueError(
            f"inputs.{name}.distribution is {values['distribution']!r}. Write the name of one in scipy.stats, such as "
            '"norm", "lognorm", "gumbel_r" or "weibull_min".'
        )
    shapes = tuple(family.shapes.split(", ")) if family.shapes else ()
    numbers = (*shapes, "loc", "scale") if isinstance(family, stats.rv_continuous) else (*shapes, "loc")
    _Section(
        values, f"inputs.{name}", {"distribution": str, "earlier": _VALUE} | dict.fromkeys(numbers, _NUMBER), shapes
    )
    return family(**{key: values[key] for key in numbers if key in values})


def _input(name: str, values: Any) -> Any:
    if isinstance(values, dict) and "distribution" in values:
        return _distribution(name, values)
    if isinstance(values, str | int | float):
        return as_input(f"inputs.{name}", values)
    common = {"only_if": dict, "earlier": _VALUE}
    ranged = {"low": _NUMBER, "high": _NUMBER, "log": bool, "integer": bool, "step": _NUMBER, "unit": str}
    ranged |= dict.fromkeys(SCATTERS, _SCATTER)
    listed = {"levels": list, "ordered": bool, "fidelity": list, "costs": list}
    section = _Section(values, f"inputs.{name}", ranged | listed | {"value": _VALUE} | common)
    for key, others in {"levels": {"ordered", *common}, "fidelity": {"costs", "earlier"}, "value": {"earlier"}}.items():
        if key in values and (extra := values.keys() - {key, *others}):
            raise section.fault(
                key, f"does not go with {min(extra)}. Give levels, a fidelity, a value, or low and high."
            )
    if "value" in values:
        return as_input(section.path, values["value"])
    if values.keys() & {"fidelity", "costs"}:
        section.need("fidelity")
        with _naming(section.path):
            return Fidelity(values["fidelity"], values.get("costs"))
    section.need(*(["levels"] if values.keys() & {"levels", "ordered"} else ["low", "high"]))
    options = {key: value for key, value in values.items() if key not in ("integer", "earlier")}
    for key in (key for key in SCATTERS if isinstance(options.get(key), dict)):
        options[key] = _distribution(f"{name}.{key}", {"distribution": None} | options[key])
    with _naming(section.path):
        if "levels" in values:
            return Categorical(**options)
        return Integer(**options) if values.get("integer") else Real(**options)


def _is_inside(name: str) -> bool:
    return bool(PurePath(name).parts) and not PurePath(name).anchor and ".." not in PurePath(name).parts


def _output(name: str, values: Any) -> Reading:
    kinds = {"pattern": str, "key": str, "column": _COLUMN, "file": str, "over": _COLUMN, "points": int}
    section = _Section(values, f"outputs.{name}", kinds | _DECLARED)
    if len(values.keys() & {"pattern", "key", "column"}) != 1:
        raise ValueError(
            f"{section.path} needs either a pattern, the key of a JSON file, or the column of a curve. Give one."
        )
    section.need(*values)
    if not _is_inside(file := values.get("file", STDOUT)):
        raise section.fault("file", f"is {file!r}. Name a file within the run's own folder.")
    if "column" in values:
        return _curve(name, file, section)
    for key in sorted(values.keys() & {"over", "points"}):
        raise section.fault(key, "is for a curve. Give a column, or leave it out.")
    if "key" in values:
        return Keyed(name, file, values["key"])
    try:
        groups = re.compile(values["pattern"]).groups
    except (re.error, OverflowError) as error:
        raise section.fault("pattern", f"is not a regular expression ({error}). Correct it.") from None
    if groups != 1:
        raise section.fault("pattern", r"needs one pair of parentheses, around the number, as in '^gain = (\S+)'.")
    return Matched(name, file, values["pattern"])


def _declarations(outputs: dict[str, dict[str, Any]]) -> dict[str, Output]:
    declared = {}
    for name, values in outputs.items():
        if settings := {key: values[key] for key in _DECLARED if key in values}:
            with _naming(f"outputs.{name}"):
                declared[name] = Output(**settings)
    return declared


def _curve(name: str, file: str, section: _Section) -> Tabled:
    curve = Tabled(
        name, file, section.values["column"], section.values.get("over", 1), section.values.get("points", POINTS)
    )
    for key, column in {"column": curve.column, "over": curve.over}.items():
        if isinstance(column, int) and column < 1:
            raise section.fault(key, f"is {column}. Write a heading, or a number from 1.")
    if not 2 <= curve.points <= MOST_POINTS:
        raise section.fault("points", f"is {curve.points}. Write 2 to {MOST_POINTS:,}.")
    return curve


def _limits(name: str, values: Any, outputs: list[str]) -> Limits:
    section = _Section(values, f"constraints.{name}", {"low": _NUMBER, "high": _NUMBER})
    if name not in outputs:
        raise ValueError(f"{section.path} is not among the outputs, {listing(outputs)}. Add it to [outputs].")
    if not values or values.get("low", -math.inf) >= values.get("high", math.inf):
        raise ValueError(f"{section.path} needs a low, a high, or both with low below high.")
    return values.get("low"), values.get("high")


def _sources(section: _Section, home: Path, results: Results, outputs: list[Reading]) -> list[Source]:
    """Return what goes into each run's folder."""
    sources: dict[str, Source] = {}
    written = {PurePath(output.file).as_posix() for output in outputs}
    for use in USES:
        for name in section.words(use):
            path = home / name
            if not os.path.exists(path) or not name:
                raise section.fault(
                    use, f"names {name!r}, which is no file or folder beside the study file. Correct it."
                )
            if results.root.resolve().is_relative_to(path.resolve()):
                raise section.fault(use, f"names {name!r}, which would hold the results too. Name what is in it.")
            own = PurePath(name).as_posix() if _is_inside(name) else Path(os.path.abspath(path)).name
            for source in Source.each(own, path, use):
                if source.name in sources or source.name in (STDOUT, STDERR, RECORD):
                    raise section.fault(use, f"would write {source.name!r}, whose name is taken. Rename or drop it.")
                is_leftover = source.name in written and (use, source.name) != ("templates", own)
                if not is_leftover:  # it would be read as the result of a program that wrote none
                    sources[source.name] = source
    return list(sources.values())


def _programs(section: _Section, home: Path, sources: list[Source], is_local: bool) -> list[Source]:
    """Check the command, and return the files that it runs where they are: its program, and a script."""
    program, *arguments = section.words("command")
    placed = {source.name: source.path for source in sources}.get(PurePath(program).as_posix())
    is_file = PurePath(program).name != program
    found = shutil.which(placed or (home / program if is_file else program))
    if is_local and found is None and not MARK.search(program):
        raise section.fault(
            "command",
            f"begins with {program!r}, which is not a program that can be run here. There is no shell: give the "
            "program and each argument as an entry of its own, and begin a path beside the study file with ./",
        )
    scripts = [word for word in arguments if os.path.isabs(word) and PurePath(word).suffix.lower() in SCRIPTS]
    named = [program, *scripts] if is_file and placed is None else scripts
    return [one for name in named if os.path.isfile(home / name) for one in Source.each(name, home / name, "command")]


def _used_names(command: list[str], sources: list[Source], space: Space) -> set[str]:
    texts: dict[str, Iterable[str]] = {"program.command": command}
    texts |= {
        f"program.templates: {one.name}": blocks(one.path) for one in sources if one.use == "templates" and one.digest
    }
    used: set[str] = set()
    for where, parts in texts.items():
        try:
            used.update(*(checked_names(part, space) for part in parts))
        except ValueError as error:
            raise ValueError(f"{where} {error}") from None
    for name in filter(lambda name: name not in used, space.labels):
        raise ValueError(f"inputs.{name} reaches no run. Write {{{{{name}}}}} in a template or in the command.")
    return used


def _program(values: Any, path: Path, space: Space, outputs: list[Reading], is_local: bool) -> Program:
    section = _Section(
        values, "program", {"command": list, **dict.fromkeys(USES, list), "timeout": _NUMBER}, ("command",)
    )
    if (timeout := values.get("timeout")) is not None and not 0 < timeout < 1e9:
        raise section.fault("timeout", f"is {timeout}. Write a number of seconds above 0.")
    results = Results(path.with_name(f"{path.stem}-results"))
    sources = _sources(section, path.parent, results, outputs)
    sources += _programs(section, path.parent, sources, is_local)
    command = section.words("command")
    takes_seed = "seed" in _used_names(command, sources, space) - set(space.labels)
    return Program(space, command, path.parent, sources, outputs, timeout, results, takes_seed)


def _goals_output(
    top: _Section, outputs: list[str], responses: list[str], constraints: dict[str, Limits]
) -> str | None:
    """Check the goal, and return the output that it leaves to be named or implied. `responses` are no derivatives."""
    goal = top.values.get("goal", "emulate")
    if isinstance(goal, str) and goal not in GOALS:
        raise top.fault("goal", f"is {goal!r}. Write one of {', '.join(GOALS)}, or a table of outputs.")
    spec = goal_of(goal, top.values.get("threshold"), top.values.get("output"), constraints).spec
    if isinstance(goal, dict):
        for name in sorted(goal.keys() - set(outputs)):
            raise top.fault(f"goal.{name}", f"is not among the outputs, {listing(outputs)}. Add it to [outputs].")
        return None
    output = spec.output if "output" in top.values else spec.implied(responses)
    if output not in outputs and (output is not None or goal != "emulate"):
        raise top.fault("output", f"must name the goal's output. Write one of {listing(outputs)}.")
    return output


def _study(values: dict[str, Any], path: Path, is_local: bool) -> Study:
    plain = {"goal": _GOAL, "output": str, "threshold": _NUMBER, "noisy": bool, "n_initial": int, "seed": int}
    plain |= {"reliability": _SCATTER, "quantile": _NUMBER, "robust": bool}
    parts = {"input_constraints": list, "start_from": str} | dict.fromkeys(
        ("inputs", "constraints", "program", "outputs"), dict
    )
    top = _Section(
        values,
        "",
        {"budget": int, "target_error": _NUMBER, **plain, **parts},
        ("budget", "inputs", "program", "outputs"),
    )
    for key, least in {"budget": 1, "n_initial": 0, "seed": 0, "target_error": 0}.items():
        if values.get(key, least) < least:
            raise top.fault(key, f"is {values[key]}. Write {least} or more.")
    inputs = {name: _input(name, one) for name, one in values["inputs"].items()}
    with _naming("inputs"):
        is_exceedance = values.get("goal") == "exceedance"
        space = uncertain_space(inputs)[0] if is_exceedance else ScatteredSpace.of(inputs, None).actual
    read = [_output(name, one) for name, one in values["outputs"].items()]
    outputs = [name for one in read for name in one.names]
    for name in sorted(set(outputs) & values["inputs"].keys()):
        raise ValueError(f"outputs.{name} has the name of an input. Rename one of them.")
    constraints = {name: _limits(name, one, outputs) for name, one in values.get("constraints", {}).items()}
    others = find_derivatives(outputs, space).keys() | find_errors(outputs).keys()
    output = _goals_output(top, outputs, [name for name in outputs if name not in others], constraints)
    declared = _declarations(values["outputs"])
    question = {key: values.get(key) for key in ("threshold", "reliability", "quantile")}
    goal = goal_of(
        values.get("goal", "emulate"),
        output=output,
        constraints=constraints,
        outputs=declared,
        bounds=inputs,
        **question,
    )
    with _naming("input_constraints" if "input_constraints" in values else "inputs"):
        space = goal.domain(inputs, None, top.words("input_constraints")).space
    tables = {name: one for name, one in values["inputs"].items() if isinstance(one, dict)}
    earlier = {name: one["earlier"] for name, one in tables.items() if "earlier" in one}

    program = _program(values["program"], path, space, read, is_local)
    options = {key: values[key] for key in plain if key in values} | {"output": output, "constraints": constraints}
    options |= {"earlier_values": earlier, "outputs": declared, "bounds": inputs}
    options["input_constraints"] = top.words("input_constraints")
    start_from = _start_from(top, path.parent, program.results)
    return Study(values["budget"], options, goal.spec, program, start_from, values.get("target_error"))


def _start_from(top: _Section, home: Path, results: Results) -> Path | None:
    if "start_from" not in top.values:
        return None
    table = home / top.values["start_from"]
    if not os.path.isfile(table) or table.resolve().parent == results.root.resolve():
        raise top.fault("start_from", f"is {top.values['start_from']!r}. Name a table outside the folder of results.")
    return table


def read_study(path: str | os.PathLike[str], is_local: bool = True) -> Study:
    """Return the study in a TOML file. The program is looked for only if the runs are to be made on this machine."""
    raw = Path(path).read_bytes()
    with _naming(path):
        try:
            text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
            values = tomllib.loads(text)
        except ValueError as error:
            raise ValueError(f"This is not TOML in UTF-8 ({error}). A pattern goes in single quotes.") from None
        return _study(values, Path(path).absolute(), is_local)
