"""Fields with coordinates: read them from xarray's objects, and give results back as such.

xarray is imported only to give a result back, so only by those who brought it.
"""

import itertools
import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base.labels import snapped
from .run_dimension import Dimensions, variables_of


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
        variables = {**result.coords, **(result if self.is_dataset else {result.name: result})}
        for name in variables.keys() & self.attributes.keys():
            variables[name].attrs.update(self.attributes[name])
        result.attrs.update(self.global_attributes)
        return result

    def flatten(self, given: Any) -> Any:
        """A value for each output, from an xarray object that has all or some of one run's
        dimensions. It is NaN where a coordinate is lacking. Any other is returned as it is."""
        run = self.label(np.zeros(sum(math.prod(own.values()) for own in self.sizes.values())), [])
        if not set(given.dims) <= set(run.dims):
            return given
        parts = []
        for name, like in run.items() if self.is_dataset else [(run.name, run)]:
            own = given.get(name, like + np.nan) if hasattr(given, "data_vars") else given
            for dimension in set(own.indexes) & set(like.indexes):
                if own.indexes[dimension].dtype.kind == "f":
                    labels = snapped(
                        own.indexes[dimension].tolist(), like.indexes[dimension].tolist()
                    )
                    own = own.assign_coords({dimension: list(labels)})
            own = own.reindex_like(like).broadcast_like(like).transpose(*like.dims)
            parts.append(own.to_numpy().ravel())
        return np.concatenate(parts)


def is_gridded(data: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset)


def read_grid(
    data: Any, dimensions: Dimensions, like: Grid | None
) -> tuple[Grid, dict[Any, Any], list[Any] | None]:
    """With each variable's runs, which these `dimensions` count, and the runs' labels. Dimensions
    that an earlier table has too take its order."""
    is_dataset = hasattr(data, "data_vars")
    runs = dimensions[0] if len(dimensions) == 1 else "_".join(map(str, ("stacked", *dimensions)))
    data = data if len(dimensions) == 1 else data.stack({runs: dimensions})
    variables = variables_of(data)

    sizes, arrays = {}, {}
    for key, variable in variables.items():
        if runs in variable.dims:
            earlier = like.sizes.get(key, next(iter(like.sizes.values()))) if like else ()
            shared = [dimension for dimension in earlier if dimension in variable.dims]
            variable = variable.transpose(runs, *(d for d in shared if d != runs), ...)
            sizes[key] = dict(zip(variable.dims[1:], variable.shape[1:], strict=True))
            arrays[key] = variable.data if variable.chunks else variable.to_numpy()
    used = set().union(*sizes.values())
    indexes = {key: data.indexes[key] for key in used if key in data.indexes}
    stacked = {key: list(index.names) for key, index in indexes.items() if index.nlevels > 1}
    kept = {k: c for k, c in data.coords.items() if set(c.dims) <= used and k not in stacked}
    coordinates = {key: (c.dims, np.array(c)) for key, c in kept.items()}
    described = kept | {key: variables[key] for key in sizes}
    attributes = {key: dict(own.attrs) for key, own in described.items() if own.attrs}
    overall = dict(data.attrs) if is_dataset else {}
    counted = runs if len(dimensions) == 1 else dimensions
    grid = Grid(counted, sizes, is_dataset, coordinates, stacked, attributes, overall)
    return grid, arrays, ticks(data, runs)


def ticks(data: Any, dimension: Any) -> list[Any] | None:
    """The coordinate along a dimension, if it has one."""
    return data.indexes[dimension].tolist() if dimension in data.indexes else None


def cell_names(prefix: tuple[Any, ...], axes: Sequence[list[Any] | int]) -> list[Any]:
    """In C order. An axis has ticks, or only a length: then a position names that length too, since
    the same position on another grid is not the same output."""
    named = [[f"{i} of {a}" for i in range(a)] if isinstance(a, int) else a for a in axes]
    cells = ((*prefix, *cell) for cell in itertools.product(*named))
    return [cell[0] if len(cell) == 1 else cell for cell in cells]
