"""Read fields with coordinates from xarray objects, and give results back as such objects.

xarray is imported only to give a result back, so only users who passed xarray objects need it.
"""

import itertools
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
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
    """The dimensions, coordinates and attributes of one run of a DataArray or a Dataset."""

    run_dimension: Any  # or a tuple of several
    sizes: Mapping[Any, Mapping[Any, int]]  # by variable, and then by dimension in order
    is_dataset: bool
    coordinates: Mapping[Any, tuple[tuple[Any, ...], np.ndarray]]  # dimensions and values
    stacked: Mapping[Any, Sequence[Any]]  # the coordinates that make up each MultiIndex
    attributes: Mapping[Any, Mapping[Any, Any]] = field(default_factory=dict)  # by variable
    global_attributes: Mapping[Any, Any] = field(default_factory=dict)  # of a Dataset
    zones: Mapping[Any, str] = field(default_factory=dict)  # of coordinates, which are held in UTC

    def label(self, rows: np.ndarray, leading: Sequence[Any]) -> Any:
        """Return `rows` as an xarray object with this grid's coordinates and attributes.

        The last axis of `rows` holds the flattened outputs, and `leading` names the axes before it.
        """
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
        """Return the value that the xarray object `given` has for each output, in a flat array.

        `given` may have all the dimensions of a run, or only some, and is repeated along the
        others. An output whose coordinate it lacks gets NaN. If its dimensions do not fit a run,
        the result is None.
        """
        cells = sum(math.prod(sizes.values()) for sizes in self.sizes.values())
        run = self.label(np.zeros(cells), [])
        run_names = {dimension: _same_dimension(given, dimension, run) for dimension in given.dims}
        if None in run_names.values() or len(set(run_names.values())) < len(given.dims):
            return None
        places = {}  # for each dimension, where `given` has each of the run's ticks, or -1
        for dimension, run_name in run_names.items():
            if (labels := ticks(given, dimension)) and (wanted := ticks(run, run_name)):
                places[dimension] = positions(labels, wanted)
            elif labels:
                warn(
                    f"{name} has the coordinate {dimension!r}, and the runs have none. So it is "
                    "read by position. Give the runs that coordinate, or drop it."
                )
        xarray, parts = sys.modules["xarray"], []
        for variable, sizes in self.sizes.items():
            array = given.get(variable) if hasattr(type(given), "data_vars") else given
            values, dimensions = (np.nan, ()) if array is None else (array.to_numpy(), array.dims)
            for axis, dimension in enumerate(dimensions):
                if dimension in places:  # the place -1 takes the NaN at the end
                    padded = np.insert(np.asarray(values, float), array.shape[axis], np.nan, axis)
                    values = padded.take(places[dimension], axis)
            dimensions = [run_names[dimension] for dimension in dimensions]
            if np.shape(values) != tuple(map(sizes.get, dimensions)):
                return None
            parts.append(xarray.Variable(dimensions, values).set_dims(sizes).to_numpy().ravel())
        return np.concatenate(parts).astype(float)


def _same_dimension(given: Any, dimension: Any, run: Any) -> Any:
    """Return the dimension of `run` that corresponds to a dimension of `given`, or None.

    It is the one of the same name, or else the only one whose ticks are all found along
    `dimension`.
    """
    if dimension in run.dims:
        return dimension
    labels = ticks(given, dimension) or []
    same = [
        candidate
        for candidate in run.dims
        if positions(labels, ticks(run, candidate) or [None]).min() >= 0
    ]
    return same[0] if len(same) == 1 else None


def read_grid(
    data: Any, dimensions: Dimensions, like: Grid | None
) -> tuple[Grid, dict[Any, Any], list[Any] | None, dict[Any, list[Any]]]:
    """Split an xarray object into its `Grid` and its runs, which these `dimensions` count.

    Four things are returned: the grid; each variable's array, with the runs on its first axis; the
    labels of the runs; and each variable's other axes, as `cell_names` takes them. Dimensions that
    the grid `like` has too are put in its order.
    """
    is_dataset, keys = hasattr(type(data), "data_vars"), list(variables_of(data))
    runs, labels = _runs_and_their_labels(data, dimensions)

    sizes, arrays, attributes = {}, {}, {}
    for key in keys:
        variable = (data[key] if is_dataset else data).variable
        if set(runs) & set(variable.dims):
            earlier = like.sizes.get(key, next(iter(like.sizes.values()))) if like else ()
            variable = _with_runs_first(variable, {n: data.sizes[n] for n in runs}, earlier)
            sizes[key] = {name: n for name, n in variable.sizes.items() if name not in runs}
            array = variable.data if variable.chunks else variable
            arrays[key] = StackedRuns(array, len(runs)) if len(runs) > 1 else array
            attributes[key] = variable.attrs

    # Keep the coordinates of the outputs in plain arrays, so that a file can hold them.
    used = set().union(*sizes.values())
    indexes = {key: data.get_index(key) for key in used if ticks(data, key)}
    stacked = {key: list(index.names) for key, index in indexes.items() if index.nlevels > 1}
    zones = {key: str(index.tz) for key, index in indexes.items() if getattr(index, "tz", None)}
    coordinates, coordinate_attributes = {}, {}
    for key, coordinate in data.coords.items():
        if set(coordinate.dims) <= used and key not in stacked:
            values = indexes[key].tz_convert(None) if key in zones else coordinate
            coordinates[key] = coordinate.dims, np.array(values)
            coordinate_attributes[key] = coordinate.attrs
    attributes = coordinate_attributes | attributes

    grid = Grid(
        run_dimension=dimensions[0] if len(dimensions) == 1 else dimensions,
        sizes=sizes,
        is_dataset=is_dataset,
        coordinates=coordinates,
        stacked=stacked,
        attributes={key: dict(attrs) for key, attrs in attributes.items() if attrs},
        global_attributes=dict(data.attrs) if is_dataset else {},
        zones=zones,
    )
    axes = {key: [ticks(data, name) or n for name, n in sizes[key].items()] for key in sizes}
    return grid, arrays, labels, axes


def _runs_and_their_labels(data: Any, dimensions: Dimensions) -> tuple[Dimensions, Any]:
    """Return the dimensions of `data` along which the runs lie, and the runs' labels or None.

    Those are the given `dimensions`, unless they have been stacked into one. With several of them,
    a run's label is a tuple either way, so that stacked runs pair with unstacked ones.
    """
    if len(dimensions) > 1 and set(dimensions) <= set(data.dims):
        indexes = (data.get_index(name).tolist() for name in dimensions)
        return dimensions, list(itertools.product(*indexes))
    runs = (stacked_dimension(data, dimensions),)
    if runs == dimensions:
        return runs, ticks(data, runs[0])
    parts = [data[name].to_numpy() for name in dimensions]
    return runs, sys.modules["pandas"].MultiIndex.from_arrays(parts).tolist()


def _with_runs_first(variable: Any, runs: Mapping[Any, int], order: Iterable[Any]) -> Any:
    """Return the variable with the dimensions of `runs` first, and then those in `order`.

    `runs` has the size of each dimension that counts runs. The variable is repeated along any of
    them that it lacks.
    """
    if lacking := {name: size for name, size in runs.items() if name not in variable.dims}:
        variable = variable.set_dims({**lacking, **variable.sizes})
    shared = [name for name in order if name in variable.dims and name not in runs]
    return variable.transpose(*runs, *shared, ...)


def cell_names(prefix: tuple[Any, ...], axes: Sequence[list[Any] | int]) -> list[Any]:
    """Return a name for each cell of an array in C order: the `prefix`, and a tick of each axis.

    An axis is given as its list of ticks, or only as its length. In that case a tick reads "3 of
    64". It includes the length because the same position on another grid is not the same output.
    """
    named = [[f"{i} of {a}" for i in range(a)] if isinstance(a, int) else a for a in axes]
    cells = ((*prefix, *cell) for cell in itertools.product(*named))
    return [cell[0] if len(cell) == 1 else cell for cell in cells]
