"""Names and attributes in the forms that NetCDF can hold."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr


def with_netcdf_names(dataset: xr.Dataset) -> xr.Dataset:
    """NetCDF takes a slash for a group, and refuses a name that starts with a mark. `long_name` keeps the user's."""
    for name in list(map(str, dataset.data_vars)):
        legal = re.sub(r"^[ -/:-@\[-^`{-~]|[/\x00-\x1f\x7f]| $", "_", name)
        if legal != name:
            while legal in dataset.variables:
                legal += "_"
            dataset = dataset.assign({name: dataset[name].assign_attrs(long_name=name)}).rename({name: legal})
    return dataset


def netcdf_attributes(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    """Truth values become 0 and 1, and anything but text, numbers or a list of either becomes JSON text."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            if value.dtype.kind in "iuf" and value.ndim < 2:
                return value
            value = value.tolist()
        kinds = set(map(type, value)) if isinstance(value, list | tuple) else {type(value)}
        if kinds <= {int, float} or kinds == {str}:
            return value
        return int(value) if isinstance(value, bool) else json.dumps(value, default=str)

    return {key: plain(value) for key, value in attributes.items()}
