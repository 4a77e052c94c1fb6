"""Fields with coordinates: read them from xarray's objects, and give results back as such.

xarray is imported only to give a result back, so only by those who brought it.
"""

import itertools
import math
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base.labels import positions, ticks
from .._base.messages import warn
from .lazy import StackedRuns
from .run_dimension import Dimensions, stacked_dimension, variables_of


@dataclass(frozen=True)
class Grid:
    """One run of a DataArray or a Dataset, without its numbers."""

    run_dimension: Any  # or a tuple of several
    sizes: Mapping[Any, Mapping[Any, int]]  # by variable, and then by dimension in order
    is_dataset: bool
    coordinates: Mapping[Any, tuple[tuple[Any, ...], np.ndarray]]  # dimensions and values
    stacked: Mapping[Any, Sequence[Any]]  # the coordinates that make up each MultiIndex
    attributes: Mapping[Any, Mapping[Any, Any]] = field(default_factory=dict)  # by variable
    global_attributes: Mapping[Any, Any] = field(default_factory=dict)  # of a Dataset
    zones: Mapping[Any, str] = field(default_factory=dict)  # of coordinates, which are held in UTC

    def label(self, rows: np.ndarray, leading: Sequence[Any]) -> Any:
        """The last axis of `rows` holds the outputs, and `leading` names the others."""
        import xarray

        ends = np.cumsum([math.prod(sizes.values()) for sizes in self.sizes.values()])
        arrays, parts = {}, np.split(rows, ends[:-1], axis=-1)
        for (name, sizes), part in zip(self.sizes.items(), parts, strict=True):
            arrays[name] = (*leading, *sizes), part.reshape((*rows.shape[:-1], *sizes.values()))
        if self.is_dataset:
            result: Any = xarray.Dataset(arrays, self.coordinates)
        else:
            ((name, (dimensions, values)),) = arrays.items()
            result = xarray.DataArray(values, self.coordinates, dimensions, name)
        result = result.set_index(self.stacked) if self.stacked else result
        for name, zone in self.zones.items():
            times = result.get_index(name).tz_localize("UTC")
            with suppress(LookupError, ValueError):  # a zone of dateutil's has no name
                times = times.tz_convert(zone)
            result = result.assign_coords({name: times})
        variables = {**result.coords, **(result if self.is_dataset else {result.name: result})}
        for name in variables.keys() & self.attributes.keys():
            variables[name].attrs.update(self.attributes[name])
        result.attrs.update(self.global_attributes)
        return result

    def flatten(self, given: Any, name: str) -> np.ndarray | None:
        """A value for each output, from an xarray object that has all or some of one run's
        dimensions. It is NaN where a coordinate is lacking. Any other object gives None."""
        run = self.label(np.zeros(sum(math.prod(own.values()) for own in self.sizes.values())), [])
        ours = {dimension: _same_dimension(given, dimension, run) for dimension in given.dims}
        if None in ours.values() or len(set(ours.values())) < len(given.dims):
            return None
        places = {}
        for dimension, own in ours.items():
            if (labels := ticks(given, dimension)) and (wanted := ticks(run, own)):
                places[dimension] = positions(labels, wanted)
            elif labels:
                warn(
                    f"{name} has the coordinate {dimension!r}, and the runs have none. So it is "
                    "read by position. Give the runs that coordinate, or drop it."
                )
        xarray, parts = sys.modules["xarray"], []
        for variable, sizes in self.sizes.items():
            own = given.get(variable) if hasattr(type(given), "data_vars") else given
            values, dimensions = (np.nan, ()) if own is None else (own.to_numpy(), own.dims)
            for axis, dimension in enumerate(dimensions):
                if dimension in places:  # the place -1 takes the NaN at the end
                    padded = np.insert(np.asarray(values, float), own.shape[axis], np.nan, axis)
                    values = padded.take(places[dimension], axis)
            dimensions = [ours[dimension] for dimension in dimensions]
            if np.shape(values) != tuple(map(sizes.get, dimensions)):
                return None
            parts.append(xarray.Variable(dimensions, values).set_dims(sizes).to_numpy().ravel())
        return np.concatenate(parts).astype(float)


def _same_dimension(given: Any, dimension: Any, run: Any) -> Any:
    """The run's dimension of that name, or else the only one whose labels it has."""
    if dimension in run.dims:
        return dimension
    labels = ticks(given, dimension) or []
    same = [own for own in run.dims if positions(labels, ticks(run, own) or [None]).min() >= 0]
    return same[0] if len(same) == 1 else None


def read_grid(
    data: Any, dimensions: Dimensions, like: Grid | None
) -> tuple[Grid, dict[Any, Any], list[Any] | None, dict[Any, list[Any]]]:
    """With each variable's runs, which these `dimensions` count, the runs' labels, and the ticks or
    else the length of each variable's other axes. Dimensions that an earlier table has too take
    its order."""
    is_dataset, keys = hasattr(type(data), "data_vars"), list(variables_of(data))
    if len(dimensions) > 1 and set(dimensions) <= set(data.dims):
        runs = dimensions
        labels: Any = list(itertools.product(*(data.get_index(name).tolist() for name in runs)))
    else:
        runs = (stacked_dimension(data, dimensions),)
        labels = ticks(data, runs[0])
        if runs != dimensions:
            parts = [data[own].to_numpy() for own in dimensions]
            labels = sys.modules["pandas"].MultiIndex.from_arrays(parts).tolist()

    sizes, arrays, attributes = {}, {}, {}
    for key in keys:
        variable = (data[key] if is_dataset else data).variable
        if set(runs) & set(variable.dims):
            if lacking := {name: data.sizes[name] for name in runs if name not in variable.dims}:
                variable = variable.set_dims({**lacking, **variable.sizes})
            earlier = like.sizes.get(key, next(iter(like.sizes.values()))) if like else ()
            shared = [name for name in earlier if name in variable.dims and name not in runs]
            variable = variable.transpose(*runs, *shared, ...)
            sizes[key] = {name: n for name, n in variable.sizes.items() if name not in runs}
            array = variable.data if variable.chunks else variable
            arrays[key] = StackedRuns(array, len(runs)) if len(runs) > 1 else array
            attributes[key] = variable.attrs
    used = set().union(*sizes.values())
    indexes = {key: data.get_index(key) for key in used if ticks(data, key)}
    stacked = {key: list(index.names) for key, index in indexes.items() if index.nlevels > 1}
    zones = {key: str(index.tz) for key, index in indexes.items() if getattr(index, "tz", None)}
    kept = {k: c for k, c in data.coords.items() if set(c.dims) <= used and k not in stacked}
    coordinates = {
        key: (own.dims, np.array(indexes[key].tz_convert(None) if key in zones else own))
        for key, own in kept.items()
    }
    attributes = {key: own.attrs for key, own in kept.items()} | attributes
    attributes = {key: dict(own) for key, own in attributes.items() if own}
    overall = dict(data.attrs) if is_dataset else {}
    counted = dimensions[0] if len(dimensions) == 1 else dimensions
    grid = Grid(counted, sizes, is_dataset, coordinates, stacked, attributes, overall, zones)
    axes = {key: [ticks(data, d) or n for d, n in own.items()] for key, own in sizes.items()}
    return grid, arrays, labels, axes


def cell_names(prefix: tuple[Any, ...], axes: Sequence[list[Any] | int]) -> list[Any]:
    """In C order. An axis has ticks, or only a length: then a position names that length too, since
    the same position on another grid is not the same output."""
    named = [[f"{i} of {a}" for i in range(a)] if isinstance(a, int) else a for a in axes]
    cells = ((*prefix, *cell) for cell in itertools.product(*named))
    return [cell[0] if len(cell) == 1 else cell for cell in cells]
