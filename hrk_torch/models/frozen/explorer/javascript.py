"""A model's tables as JSON, and `algebra.c` as JavaScript."""

import base64
import math
import re
import sys
from typing import Any

from torch import Tensor

from hrk_torch.models.frozen.c_source import source

_TYPE = r"(?:const )?(?:struct \w+ \*?|double \*?|int |void )"


def packed(value: Any) -> Any:
    """Return records as plain values. An array becomes its little-endian doubles in base 64."""
    if isinstance(value, Tensor):
        return {"doubles": base64.b64encode(value.detach().cpu().numpy().astype("<f8").tobytes()).decode()}
    if hasattr(value, "_asdict"):
        return {name: packed(part) for name, part in value._asdict().items()}
    if isinstance(value, list | tuple):
        return [packed(part) for part in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else math.copysign(sys.float_info.max, value)
    return value


def algebra(constants: dict[str, int]) -> str:
    """Return the function `algebra(tables)`, which gives `predict_some`.

    Types and casts are dropped. Each local array is made once, which is safe because no function calls itself.
    """
    arrays: list[str] = []

    def local_array(found: re.Match[str]) -> str:
        arrays.append(f"const array_{len(arrays)} = new Float64Array({found[2]});")
        return f"const {found[1]} = array_{len(arrays) - 1}.fill(0);"

    def signature(found: re.Match[str]) -> str:
        return f"function {found[1]}({re.sub(_TYPE, '', found[2])})"

    text = re.sub(r"/\*.*?\*/", "", source("algebra.c"), flags=re.DOTALL)
    text = re.sub(rf"^static {_TYPE}(\w+)\((.*)\)$", signature, text, flags=re.MULTILINE)
    text = re.sub(r"double (\w+)\[(\w+)\] = \{0\};", local_array, text)
    text = re.sub(rf"\b{_TYPE}", "let ", text.replace("(int)", "")).replace("->", ".")
    sizes = (f"const {name} = {value};" for name, value in constants.items())
    return "\n".join(["function algebra(tables) {", *sizes, *arrays, text, "return predict_some;", "}"])
