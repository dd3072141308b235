"""Reading a study file. Every mistake is refused with the name of its key."""

import difflib
import math
import os
import re
import shutil
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from hrk_torch.acquisition.constrained import Limits
from hrk_torch.campaign.aim import GOALS, Aim
from hrk_torch.inputs.kinds import Categorical, Input, Integer, Real, as_input
from hrk_torch.inputs.space import as_space
from hrk_torch.study.program import PLACEHOLDER, STDERR, STDOUT, Output, Program, Template

_NUMBER = (int, float)
_VALUE = (str, int, float, bool)
_GOAL = (str, dict)
_WORDS: dict[Any, str] = {
    int: "a whole number",
    _NUMBER: "a finite number",
    str: "text in quotes",
    bool: "true or false",
    list: "a list in brackets",
    dict: "a table",
    _VALUE: "a finite number, or text in quotes",
    _GOAL: "text in quotes, or a table",
}


class Study(NamedTuple):
    """A checked study file. `options` are the arguments of its `Campaign`, and `folder` is for all that it writes."""

    budget: int
    options: dict[str, Any]
    program: Program
    folder: Path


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
        return ValueError(f"{self.path}{'.' * bool(self.path)}{key} {words}")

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


def _input(name: str, values: Any) -> Input:
    if isinstance(values, str | int | float):
        return as_input(f"inputs.{name}", values)
    common = {"only_if": dict, "earlier": _VALUE}
    ranged = {"low": _NUMBER, "high": _NUMBER, "log": bool, "integer": bool, "step": _NUMBER}
    section = _Section(values, f"inputs.{name}", ranged | {"levels": list, "ordered": bool, "value": _VALUE} | common)
    for key, others in {"levels": {"ordered", *common}, "value": {"earlier"}}.items():
        if key in values and (extra := values.keys() - {key, *others}):
            raise section.fault(key, f"does not go with {min(extra)}. Give either levels, a value, or low and high.")
    if "value" in values:
        return as_input(section.path, values["value"])
    section.need(*(["levels"] if values.keys() & {"levels", "ordered"} else ["low", "high"]))
    options = {key: value for key, value in values.items() if key not in ("integer", "earlier")}
    with _naming(section.path):
        return (Categorical if "levels" in values else Integer if values.get("integer") else Real)(**options)


def _is_inside(name: str) -> bool:
    return bool(PurePath(name).parts) and not PurePath(name).anchor and ".." not in PurePath(name).parts


def _output(name: str, values: Any) -> Output:
    section = _Section(values, f"outputs.{name}", {"pattern": str, "file": str, "key": str})
    if ("pattern" in values) == ("key" in values):
        raise ValueError(f"{section.path} needs either a pattern, or the key of a JSON file. Give one of the two.")
    section.need(*values)
    if not _is_inside(file := values.get("file", STDOUT)):
        raise section.fault("file", f"is {file!r}. Name a file within the run's own folder.")
    if "key" in values:
        return Output(file, None, values["key"])
    try:
        pattern = re.compile(values["pattern"], re.MULTILINE)
    except (re.error, OverflowError) as error:
        raise section.fault("pattern", f"is not a regular expression ({error}). Correct it.") from None
    if pattern.groups != 1:
        raise section.fault("pattern", r"needs one pair of parentheses, around the number, as in 'gain = (\S+)'.")
    return Output(file, pattern, None)


def _limits(name: str, values: Any, outputs: dict[str, Output]) -> Limits:
    section = _Section(values, f"constraints.{name}", {"low": _NUMBER, "high": _NUMBER})
    if name not in outputs:
        raise ValueError(f"{section.path} is not among the outputs, {', '.join(outputs)}. Add it to [outputs].")
    if not values or values.get("low", -math.inf) >= values.get("high", math.inf):
        raise ValueError(f"{section.path} needs a low, a high, or both with low below high.")
    return values.get("low"), values.get("high")


def _templates(section: _Section, home: Path) -> list[Template]:
    templates: list[Template] = []
    for name in section.words("templates"):
        path, own = home / name, str(PurePath(name)) if _is_inside(name) else PurePath(name).name
        if not os.path.isfile(path):
            raise section.fault("templates", f"names {name!r}, which is no file beside the study file. Correct it.")
        if own in (STDOUT, STDERR, *(template.name for template in templates)):
            raise section.fault("templates", f"would write {own!r}, whose name is taken. Rename or drop it.")
        templates.append(
            Template(own, path.read_bytes().decode("utf-8", "surrogateescape"), path.stat().st_mode | 0o600)
        )
    return templates


def _command(section: _Section, home: Path, templates: list[Template], is_local: bool) -> list[str]:
    """Return the command, with a program that is beside the study file given by its full path."""
    program, *arguments = section.words("command")
    if str(PurePath(program)) in (template.name for template in templates):
        found, program = shutil.which(home / program), os.path.join(".", program)
    elif os.path.dirname(program):
        found = shutil.which(program := os.path.abspath(home / program))
    else:
        found = shutil.which(program)
    if is_local and found is None and not PLACEHOLDER.search(program):
        raise section.fault(
            "command",
            f"begins with {program!r}, which is not a program that can be run here. There is no shell: give the "
            "program and each argument as an entry of its own, and begin a path beside the study file with ./",
        )
    return [program, *arguments]


def _used_names(texts: dict[str, str], names: tuple[str, ...]) -> set[str]:
    used: set[str] = set()
    for where, text in texts.items():
        used |= (own := set(PLACEHOLDER.findall(text)))
        for name in sorted(filter(str.isidentifier, own - {*names, "seed"})):
            raise ValueError(
                f"{where} has {{{{{name}}}}}, which is not among the inputs, {', '.join(names)}. Correct it."
            )
    for name in filter(lambda name: name not in used, names):
        raise ValueError(f"inputs.{name} reaches no run. Write {{{{{name}}}}} in a template or in the command.")
    return used


def _goals_output(top: _Section, outputs: dict[str, Output], constraints: dict[str, Limits]) -> str | None:
    """Check the goal, and return the output that it leaves to be named or implied."""
    goal = top.values.get("goal", "emulate")
    if isinstance(goal, str) and goal not in GOALS:
        raise top.fault("goal", f"is {goal!r}. Write one of {', '.join(GOALS)}, or a table of outputs.")
    aim = Aim.checked(goal, top.values.get("threshold"), top.values.get("output"), constraints)
    if isinstance(goal, dict):
        for name in sorted(goal.keys() - outputs.keys()):
            raise top.fault(f"goal.{name}", f"is not among the outputs, {', '.join(outputs)}. Add it to [outputs].")
        return None
    output = aim.output if "output" in top.values else aim.implied(list(outputs))
    if output not in outputs and (output is not None or goal != "emulate"):
        raise top.fault("output", f"must name the goal's output. Write one of {', '.join(outputs)}.")
    return output


def _study(values: dict[str, Any], path: Path, is_local: bool) -> Study:
    plain = {"goal": _GOAL, "output": str, "threshold": _NUMBER, "noisy": bool, "n_initial": int, "seed": int}
    parts = {"input_constraints": list} | dict.fromkeys(("inputs", "constraints", "program", "outputs"), dict)
    top = _Section(values, "", {"budget": int, **plain, **parts}, ("budget", "inputs", "program", "outputs"))
    for key, least in {"budget": 1, "n_initial": 0, "seed": 0}.items():
        if values.get(key, least) < least:
            raise top.fault(key, f"is {values[key]}. Write {least} or more.")
    inputs = {name: _input(name, one) for name, one in values["inputs"].items()}
    with _naming("inputs"):
        space = as_space(inputs)
    outputs = {name: _output(name, one) for name, one in values["outputs"].items()}
    for name in sorted(outputs.keys() & values["inputs"].keys()):
        raise ValueError(f"outputs.{name} has the name of an input. Rename one of them.")
    constraints = {name: _limits(name, one, outputs) for name, one in values.get("constraints", {}).items()}
    output = _goals_output(top, outputs, constraints)
    with _naming("input_constraints"):
        space = space.constrained(top.words("input_constraints"))
    tables = {name: one for name, one in values["inputs"].items() if isinstance(one, dict)}
    earlier = {name: one["earlier"] for name, one in tables.items() if "earlier" in one}

    section = _Section(
        values["program"], "program", {"command": list, "templates": list, "timeout": _NUMBER}, ("command",)
    )
    if (timeout := section.values.get("timeout")) is not None and not 0 < timeout < 1e9:
        raise section.fault("timeout", f"is {timeout}. Write a number of seconds above 0.")
    templates = _templates(section, path.parent)
    command = _command(section, path.parent, templates, is_local)
    texts = {"program.command": "\n".join(command)} | {f"program.templates: {t.name}": t.text for t in templates}
    takes_seed = "seed" in _used_names(texts, space.labels) - set(space.labels)
    folder = path.with_name(f"{path.stem}-results")
    options = {key: values[key] for key in plain if key in values} | {"output": output, "constraints": constraints}
    options["earlier_values"] = earlier
    program = Program(space, command, templates, outputs, timeout, folder / "runs", takes_seed)
    return Study(values["budget"], options, program, folder)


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
