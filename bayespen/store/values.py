"""Nested values as JSON, with their arrays set aside as netCDF variables."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.errors import InputError


def pack_values(value: Any) -> xr.Dataset:
    """Return a dataset whose attribute ``json`` holds the value, and whose variables its arrays."""
    arrays: dict[str, Any] = {}

    def encode(item: Any, path: str) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        if isinstance(item, pd.DataFrame):
            parts = {
                "rows": list(item.index),
                "columns": list(item.columns),
                "values": item.to_numpy(),
            }
            return {"$table": encode(parts, path)}
        if isinstance(item, np.ndarray | pd.Index | pd.Series):
            array, name = np.asarray(item), f"{path}_{len(arrays)}"
            array = array.astype(object) if array.dtype.kind in "UT" else array
            if not array.size:
                return {"$empty": list(array.shape), "dtype": array.dtype.name}
            arrays[name] = ([f"{name}_{axis}" for axis in range(array.ndim)], array)
            return {"$array": name}
        if isinstance(item, Mapping):
            # Keys can be users' names, so they go into neither variable names nor markers.
            plain = all(isinstance(key, str) and not key.startswith("$") for key in item)
            if not plain:
                return {"$pairs": [[key, encode(part, path)] for key, part in item.items()]}
            return {
                k: encode(v, k if k.isascii() and k.isalpha() else path) for k, v in item.items()
            }
        if isinstance(item, list | tuple):
            return [encode(part, path) for part in item]
        if item is None or isinstance(item, str | bool | int | float):
            return item
        raise InputError(f"The {path} is a {type(item).__name__}, which cannot be saved.")

    text = json.dumps(encode(value, "value"))
    return xr.Dataset(arrays, attrs={"json": text})


def unpack_values(data: xr.Dataset) -> Any:
    """Invert `pack_values`. Tuples come back as lists."""

    def decode(item: dict[str, Any]) -> Any:
        if "$array" in item:
            return np.array(data[item["$array"]])
        if "$empty" in item:
            return np.empty(item["$empty"], item["dtype"])
        if "$table" in item:
            parts = item["$table"]
            return pd.DataFrame(parts["values"], parts["rows"], parts["columns"])
        return dict(item["$pairs"]) if "$pairs" in item else item

    return json.loads(data.attrs["json"], object_hook=decode)
