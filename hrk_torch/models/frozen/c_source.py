"""A model's tables and `algebra.c` as one C99 file."""

import json
import math
from typing import Any, get_args, get_origin

import jinja2
from torch import Tensor

from hrk_torch.models.frozen.description import Description
from hrk_torch.models.frozen.tables import RECORDS, Tables, constants_of
from hrk_torch.support.files import packaged_text

SIMPLE_TYPES = {int: "int ", float: "double ", Tensor: "const double *"}


def source(name: str) -> str:
    """Return one of this package's files."""
    return packaged_text(__package__, name)


def render(template: str, **values: Any) -> str:
    """Fill one of the C templates."""
    environment = jinja2.Environment(undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    environment.filters.update(text=as_text, numbers=_numbers, number=_number)
    return environment.from_string(source(template)).render(**values)


def as_text(value: object) -> str:
    """Return a name or a level as JSON that cannot end a comment, open one, or hold a trigraph."""
    return json.dumps(value).replace("*", "\\u002a").replace("??", "?\\u003f")


def _number(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value))
    return "-DBL_MAX" if value < 0 else "DBL_MAX"


def _numbers(values: Tensor | list[float]) -> str:
    """Return an initialiser. C has no empty one."""
    words = [*map(_number, values.flatten().tolist() if isinstance(values, Tensor) else values)] or ["0"]
    rows = [f"    {', '.join(words[i : i + 5])}," for i in range(0, len(words), 5)]
    return "\n".join(["{", *rows, "}"])


def _c_type(annotation: Any) -> str:
    if annotation in SIMPLE_TYPES:
        return SIMPLE_TYPES[annotation]
    record = next(iter(get_args(annotation)), annotation)
    pointer = f"const struct {record.__name__.lower()} *"
    return f"{pointer}const *" if get_origin(annotation) is list else pointer


def _struct(record: Any) -> str:
    fields = "".join(f"    {_c_type(kind)}{name};\n" for name, kind in record.__annotations__.items())
    return f"struct {record.__name__.lower()} {{\n{fields}}};\n"


class _Data:
    """The definitions of a record, and of all that it points to."""

    def __init__(self, tables: Tables) -> None:
        self.lines: list[str] = []
        self.lines.append(f"static const struct tables tables = {self._fields(tables)};")

    def _fields(self, values: Any) -> str:
        return "{" + ", ".join(map(self._expression, values)) + "}"

    def _define(self, declaration: str, initialiser: str) -> str:
        name = f"table_{len(self.lines)}"
        self.lines.append(f"static {declaration.format(name)} = {initialiser};")
        return name

    def _expression(self, value: Any) -> str:
        if isinstance(value, int | float):
            return _number(value) if isinstance(value, float) else str(value)
        if isinstance(value, Tensor):
            return self._define("const double {}[]", _numbers(value)) if value.numel() else "NULL"
        if not value:
            return "NULL"
        if isinstance(value, list):
            return self._define(_c_type(type(value[0])) + "const {}[]", self._fields(value))
        return "&" + self._define(f"const struct {type(value).__name__.lower()} {{}}", self._fields(value))


def c_source(tables: Tables, description: Description, name: str) -> str:
    """Return the text of the file, whose one function is `name_predict`."""
    return render(
        "model.c.jinja",
        name=name,
        about=description,
        constants=constants_of(tables),
        structs="\n".join(map(_struct, RECORDS)),
        data="\n".join(_Data(tables).lines),
        algebra=source("algebra.c"),
    )
