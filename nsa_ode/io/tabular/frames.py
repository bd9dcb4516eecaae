"""pandas DataFrames, and Parquet files through pyarrow. Their columns have types, and a number stays as it is."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from discretizations.core.errors import InputError
from nsa_ode.io.tabular.cells import to_cell
from nsa_ode.io.tabular.delimited import require_cell_count
from nsa_ode.io.tabular.messages import needs_library
from nsa_ode.io.tabular.table import CellBuffer, Table

PARQUET_MAGIC = b"PAR1"


def is_frame(value: object) -> bool:
    """Duck typing, so that pandas need not be imported."""
    return hasattr(value, "iloc") and hasattr(value, "columns")


def is_series(value: object) -> bool:
    return hasattr(value, "iloc") and not hasattr(value, "columns")


def read_frame(frame: Any, decimal: str | None, source: str = "The DataFrame") -> Table:
    if frame.empty:
        raise InputError(f"{source} is empty.")
    names = [str(name) for name in frame.columns]
    if all(_is_sparse_with_zeros(dtype) for dtype in frame.dtypes):
        return Table(source, csr_array(frame.sparse.to_coo(), dtype=np.float64), names)
    require_cell_count(len(frame), len(names), source)
    values = np.empty(frame.shape)
    others = {}
    for position, (_, series) in enumerate(frame.items()):
        if series.dtype.kind in "biuf":
            values[:, position] = series.astype(np.float64).to_numpy()
        else:
            others[position] = series.astype(object).where(series.notna(), None)
    categorical = {position for position, dtype in enumerate(frame.dtypes) if _is_categorical(dtype)}
    table = Table(source, values, names, categorical=categorical)
    if others:
        buffer = CellBuffer(len(others))
        for row in zip(*others.values(), strict=True):
            buffer.append([to_cell(value) for value in row])
        buffer.fill(table, range(len(others)), list(others), decimal)
    return table


def _is_categorical(dtype: Any) -> bool:
    return str(dtype.name).startswith(("category", "dictionary<"))  # the second is Arrow's name for it


def _is_sparse_with_zeros(dtype: Any) -> bool:
    fill = getattr(dtype, "fill_value", None)
    return isinstance(fill, int | float | np.number) and bool(fill == 0)


def read_parquet(data: bytes, source: str, decimal: str | None) -> Table:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise needs_library(source, "a Parquet", "pyarrow") from None
    library: Any = parquet
    try:
        file = library.ParquetFile(io.BytesIO(data))
        require_cell_count(file.metadata.num_rows, file.metadata.num_columns, source)
        frame = file.read().to_pandas()  # a saved index becomes the index again, and not a feature
        # Arrow restores only categories of text. Those of numbers are known from what pandas wrote about the frame.
        described = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
        categories = {str(column["name"]) for column in described if column["pandas_type"] == "categorical"}
    except InputError:
        raise
    except (pyarrow.ArrowException, LookupError, OSError, TypeError, ValueError) as error:
        raise InputError(f"{source} is not a valid Parquet file: {str(error).strip().rstrip('.')}.") from None
    table = read_frame(frame, decimal, source)
    table.categorical.update(position for position, name in enumerate(table.names) if name in categories)
    return table
