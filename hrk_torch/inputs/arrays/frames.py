"""What an array or a data frame says about its values beside the numbers: labels, missing entries and units."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import narwhals as nw
import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Columns = dict[str, NDArray[Any]]  # float64 with NaN for a missing number, or objects with None for a missing label


class Unreadable(ValueError):
    """Values that a cast to float would silently change."""


def _without_tensors(values: Any) -> Any:
    """Replace tensors by arrays. NumPy reads none that is on a GPU, has a gradient, or is in bfloat16."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy()
    if isinstance(values, list | tuple) and any(isinstance(part, Tensor | list | tuple) for part in values):
        return [_without_tensors(part) for part in values]
    return values


def plain_array(values: Any, name: str) -> NDArray[Any]:
    """Return an array, in which masked entries are NaN."""
    if type(values).__name__ in ("Quantity", "unyt_array"):
        raise Unreadable(f"{name} carries units, which would be dropped. Convert it to plain numbers in one unit.")
    array = np.asarray(_without_tensors(values))
    if array.dtype.kind in "cmM":
        kind = "complex numbers" if array.dtype.kind == "c" else "dates or durations"
        raise Unreadable(f"{name} holds {kind}. Convert them to real numbers, in a unit of your choice.")
    rows = values if isinstance(values, list | tuple) else [values]
    if any(np.ma.is_masked(row) for row in rows):
        mask = np.reshape([np.ma.getmaskarray(row) for row in rows], array.shape)
        array = np.where(mask, np.nan if array.dtype.kind in "fiub" else None, array)  # type: ignore[arg-type]
    return array


def _as_series(values: Any) -> Any:
    """Return a narwhals series if the values are a column of some library, and otherwise the values."""
    pandas = nw.dependencies.get_pandas()
    if pandas is not None and isinstance(values, pandas.Categorical | pandas.CategoricalIndex):
        values = pandas.Series(values)
    return nw.from_native(values, series_only=True, pass_through=True)


def is_declared_category(column: Any) -> bool:
    """Say whether a column has its library's categorical type."""
    series = _as_series(column)
    return isinstance(series, nw.Series) and series.dtype in (nw.Categorical, nw.Enum)


def _column(values: Any, name: str) -> NDArray[Any]:
    series = _as_series(values)
    is_category = is_declared_category(series)
    if isinstance(series, nw.Series):
        if series.dtype.is_numeric():
            return np.array(series.cast(nw.Float64).to_numpy(), dtype=np.float64)
        plain_array(series.to_numpy(), name)
        values = [None if gap else cell for cell, gap in zip(series.to_list(), series.is_null().to_list(), strict=True)]
    array = np.atleast_1d(plain_array(values, name))
    if array.ndim > 1 and array.size != len(array):
        raise ValueError(f"{name} has shape {array.shape}. Pass one value for each run.")
    cells = np.array(values if isinstance(values, list | tuple) else array, dtype=object).ravel()
    if is_category or (array.dtype.kind not in "fiub" and any(isinstance(cell, str) for cell in cells)):
        return np.array([None if cell != cell else cell for cell in cells], dtype=object)
    try:
        return array.astype(np.float64).ravel()
    except (TypeError, ValueError):
        raise ValueError(f"{name} holds values that are neither numbers nor text. Convert or drop it.") from None


def raw_columns(values: Any) -> dict[str, Any] | None:
    """Return the columns of a frame, a dict, a list of dicts or a structured array, and None for anything else."""
    if isinstance(values, Mapping):
        return {str(key): column for key, column in values.items()}
    if isinstance(values, list | tuple) and values and all(isinstance(row, Mapping) for row in values):
        keys = dict.fromkeys(key for row in values for key in row)
        return {str(key): [row.get(key) for row in values] for key in keys}
    if isinstance(values, np.ndarray | np.void) and values.dtype.names:
        return {key: values[key] for key in values.dtype.names}
    if not hasattr(values, "columns"):
        return None
    try:
        frame = nw.from_native(values, eager_only=True, pass_through=True)
    except nw.exceptions.DuplicateError:
        raise ValueError("Two columns of the data frame have the same name. Rename or drop one.") from None
    return {str(key): frame.get_column(key) for key in frame.columns} if isinstance(frame, nw.DataFrame) else None


def read_columns(values: Any, name: str, wanted: Sequence[str] | None = None) -> Columns | None:
    """Return the wanted columns, or all. None means that the values carry no names, and go by position."""
    raw = raw_columns(values)
    if raw is None and wanted is not None and row_labels(values) is not None:  # one row of a frame
        raw = {str(key): cell for key, cell in values.items()} if set(wanted) & set(values.index) else None
    if raw is None:
        return None
    check_same_rows({f"{name}[{key!r}]": raw[key] for key in raw if wanted is None or key in wanted})
    if wanted is not None and (missing := [key for key in wanted if key not in raw]):
        if any(is_numbering(list(names)) for names in (wanted, raw)) and len(missing) == len(wanted) == len(raw):
            wanted = list(raw)  # one side has only a frame's default numbers, which say nothing
        else:
            raise ValueError(f"{name} has no column {missing[0]!r}. It has {list(raw)}, and needs {list(wanted)}.")
    columns = {key: _column(raw[key], f"{name}[{key!r}]") for key in (raw if wanted is None else wanted)}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = {key: len(column) for key, column in columns.items()}
        raise ValueError(f"The columns of {name} differ in length: {lengths}. Pass one value of each for every run.")
    return columns


def is_numbering(names: list[str]) -> bool:
    """Say whether the names are only 0, 1, 2 and so on."""
    return names == [str(i) for i in range(len(names))]


def column_names(values: Any) -> tuple[str, ...] | None:
    """Return the names of the columns, or of a series, if there are any."""
    if (raw := raw_columns(values)) is not None:
        return tuple(raw)
    series = nw.from_native(values, series_only=True, pass_through=True)
    return (str(series.name),) if isinstance(series, nw.Series) and series.name not in (None, "") else None


def named_like(original: Any, values: Any) -> Any:
    """Return a tensor of columns under the names that the original's had, if any."""
    names = column_names(original)
    return values if names is None else dict(zip(names, values.reshape(len(values), -1).T.cpu().numpy(), strict=True))


def check_same_rows(labelled: dict[str, Any]) -> None:
    """Refuse pandas objects that hold the same row labels in different orders: position would pair them wrongly."""
    indices = [(name, index) for name, values in labelled.items() if (index := row_labels(values)) is not None]
    for name, index in indices[1:]:
        first_name, first = indices[0]
        if len(index) == len(first) and not index.equals(first) and set(index) == set(first):
            raise ValueError(
                f"{first_name} and {name} have the same row labels in different orders. Align them, as with "
                ".loc[other.index], or pass .to_numpy() to pair the rows by position."
            )


def row_labels(values: Any) -> Any:
    """Return the index of a pandas frame or series, or None."""
    pandas = nw.dependencies.get_pandas()
    return values.index if pandas is not None and isinstance(values, pandas.DataFrame | pandas.Series) else None


def make_frame(columns: dict[str, Any], index: Any = None) -> Any:
    """Return a pandas frame, or a polars one if only that library is installed."""
    for library in ("pandas", "polars"):
        if find_spec(library) is not None:
            return import_module(library).DataFrame(columns, **({} if index is None else {"index": index}))
    raise ImportError("to_frame needs a data frame library. Run `pip install pandas` or `pip install polars`.")
