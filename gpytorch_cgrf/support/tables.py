"""Numbers from what users keep them in: arrays, masked arrays and data frames, with dates and missing values."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
from torch import Tensor

from .guards import require_real

_SECOND = np.timedelta64(1, "s")


def is_pandas(values: Any) -> bool:
    return hasattr(values, "iloc") and hasattr(values, "index")


def is_missing(value: Any) -> bool:
    return value is None or value is np.ma.masked or type(value).__name__ == "NAType" or bool(value != value)


def numbers_of(values: Any) -> np.ndarray:
    """A float64 copy. What is missing or masked becomes NaN, a date seconds since 1970, and a duration seconds."""
    require_real(values, "input")
    if isinstance(values, Tensor):
        return values.detach().cpu().double().numpy().copy()
    if is_pandas(values) and values.ndim == 2 and values.shape[1]:  # each column has a type of its own
        return np.stack([numbers_of(values.iloc[:, k]) for k in range(values.shape[1])], -1)
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, numbers_of(values.data))
    if isinstance(values, list | tuple) and any(isinstance(part, Tensor | np.ma.MaskedArray) for part in values):
        return np.stack([numbers_of(part) for part in values])
    array = np.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values)
    if array.dtype.kind == "M":
        return np.asarray((array - np.datetime64(0, "s")) / _SECOND)
    if array.dtype.kind == "m":
        return np.asarray(array / _SECOND)
    if array.dtype.kind == "O":
        return np.array([_number_of(value) for value in array.flat], dtype=np.float64).reshape(array.shape)
    return array.astype(np.float64)


def _number_of(value: Any) -> float:
    if is_missing(value):
        return np.nan
    if isinstance(value, datetime.datetime):
        return (value if value.tzinfo else value.replace(tzinfo=datetime.UTC)).timestamp()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.date):
        value = np.datetime64(value)
    return float(numbers_of(value) if isinstance(value, np.datetime64 | np.timedelta64) else value)


def table_of(values: Any, name: str) -> np.ndarray:
    """The numbers of an argument that has a row for each reading, (n, columns)."""
    try:
        table = numbers_of(values)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers only ({error}). Of a data frame, pass just those columns.") from None
    if table.ndim not in (1, 2) or not table.size:
        raise ValueError(f"{name} must have one row for each reading, but has shape {table.shape}.")
    return table.reshape(len(table), -1)


def in_rows_of(reference: Any, values: Any, name: str) -> Any:
    """The values in the order of the reference's rows. Two pandas objects are matched by their index."""
    if not (is_pandas(reference) and is_pandas(values)) or len(reference) != len(values):
        return values
    ours, theirs = reference.index, values.index
    if ours.equals(theirs):
        return values
    if ours.is_unique and theirs.is_unique and ours.isin(theirs).all():
        return values.loc[ours]
    if any(np.array_equal(index, np.arange(len(index))) for index in (ours, theirs)):
        return values  # one of them only counts its rows
    raise ValueError(
        f"The index of {name} does not match that of the positions, so their rows cannot be paired. Take both from "
        f"one data frame, or pass {name}.to_numpy() to pair them in order."
    )


def column_names(values: Any) -> list[Any] | None:
    return list(values.columns) if is_pandas(values) and values.ndim == 2 else None


def in_columns(names: list[Any] | None, values: Any, name: str) -> Any:
    """The columns of a data frame that have these names. One that has none of them is taken in order."""
    given = column_names(values)
    if names is None or given is None or given == names or not set(names) & set(given):
        return values
    if missing := [column for column in names if column not in given]:
        raise ValueError(f"{name} lacks the column {missing[0]!r}. The fit was given the columns {names}.")
    return values[names]
