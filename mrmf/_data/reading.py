"""Turn a caller's arguments into a `Design`: read the tables, and match their columns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.labels import permutation
from .._base.messages import listing, named, warn
from .containers import NotRun, read_table
from .design import Design
from .layout import Layout
from .mistakes import check_enough_rows, check_not_listed, check_order, warn_of_covariances
from .pairing import couple
from .run_dimension import (
    Dimensions,
    find_dimensions,
    given_dimensions,
    has_runs,
    is_gridded,
    warn_if_not_the_longest,
    warn_if_select_differs,
)
from .table import Table


def read_design(
    samples: Sequence[Any],
    groups: Sequence[Mapping[int, Any]] | None,
    nan_policy: str,
    columns: tuple[Any, ...] | None = None,
    rows: ArrayLike | None = None,
    run_dim: Any = None,
) -> Design:
    """Return the `Design` of nested `samples`, the finest first, or of explicit `groups`.

    Named columns are put in the order of `columns`, which are a calibration's. If the fine runs
    were chosen, `rows` has the positions of their partners in level 1.
    """
    checks.choice(nan_policy, "nan_policy", ("raise", "omit"))
    if (groups is None) == (not samples):
        raise ValueError("Give either the samples, as in (hi, lo), or groups=[...], and not both.")
    if rows is not None and groups is not None:
        raise ValueError(
            "rows is for levels that are passed in order, as in (hi, lo). The groups already say "
            "which runs pair, and each must be a random sample."
        )
    tables = _read_samples(samples, run_dim) if groups is None else _read_groups(groups, run_dim)
    if rows is not None and run_dim is None and len(samples) > 1 and is_gridded(samples[1]):
        coarse = tables[0][1]
        warn_if_select_differs(samples[1], coarse.name, _run_dimensions(coarse.layout))
    by_level = [[g[i] for g in tables if i in g] for i in range(1 + max(map(max, tables)))]
    template = _template_layout([table for parts in by_level for table in parts], columns)
    layouts = [_level_layout(parts, template) for parts in by_level]
    names = layouts[0].names or ()
    if names != tuple(range(len(names))) and not any(table.layout.names for table in by_level[0]):
        warn(
            f"{by_level[0][0].name} has no names for its outputs, so it takes those of a coarse "
            f"level by position: {listing(names)}. If its order may differ, name them, "
            "as in a data frame. To say that it does not, pass the coarse level as a plain array."
        )
    if nan_policy == "omit":
        layouts = _without_empty_cells(by_level, layouts)

    coupled = []
    for group in tables:
        arranged = {level: table.arranged(layouts[level]) for level, table in group.items()}
        coupled += couple(arranged, nested=groups is None, omit=nan_policy == "omit", rows=rows)
    weights = None if rows is None else np.ones(len(by_level[0][0]))
    design = Design(tuple(coupled), tuple(layouts), weights)
    for level, size in enumerate(design.sizes):
        check_enough_rows(
            f"level {level}", size, [t.arranged(layouts[level]) for t in by_level[level]]
        )
    return design


def read_level(data: Any, name: str, run_dim: Any) -> tuple[Design, int]:
    """Return the `Design` of a single table, and the number of rows that the table has.

    The design leaves out crashed runs, which the number still counts, and cells that have no value.
    """
    (table,) = _read_all([(data, name, 0)], run_dim)
    if run_dim is None and is_gridded(data):
        warn_if_not_the_longest(data, _run_dimensions(table.layout))
    layout = _with_values([table], table.layout)
    groups = couple({0: table.arranged(layout)}, nested=True, omit=True, rows=None)
    design = Design(tuple(groups), (layout,))
    check_enough_rows(name, design.size, [table.arranged(layout)])
    return design, len(table)


def read_runs(data: Any, layout: Layout, run_dim: Any) -> tuple[np.ndarray, np.ndarray]:
    """Read further runs of a level whose `layout` is known, as `Fit.log_likelihood` needs.

    Return their values in the layout's columns, and the relative rounding error of each column.
    """
    runs = _run_dimensions(layout)
    if run_dim is not None:
        runs = given_dimensions(run_dim)
        _check_run_dim(runs, [(data, "rows", 0)] if is_gridded(data) else [])
    table = read_table(data, "rows", layout, runs if has_runs(data, runs) else ())
    given, flat = table.layout, (math.prod(layout.shape),)
    by_name = given.names and layout.names
    if not (_has_cells_of(given, layout) if by_name else given.shape in (layout.shape, flat)):
        raise ValueError(
            f"rows has runs with {given}, but the fit has {layout}. Pass one run as [run]."
        )
    if given.units and layout.units and given.units != layout.units:
        raise ValueError(f"rows is in {given.units}, but the fit is in {layout.units}.")
    table = table.arranged(replace(layout, epsilon=table.epsilon(layout)))
    if len(crashed := table.crashed_rows()):
        raise ValueError(f"rows is not finite: {table.crash(crashed[0])}. Drop such runs.")
    return layout.columns_of(table.cells(slice(None))), table.layout.rounding


def _read_samples(samples: Sequence[Any], run_dim: Any) -> list[dict[int, Table]]:
    """Read the levels of ``estimate(hi, lo, ...)`` as one group, ``{level: table}``."""
    check_not_listed(samples)
    kept = [samples[0], *(rows for rows in samples[1:] if not isinstance(rows, NotRun))]
    roles = {len(kept) - 1: " (lo)", 0: " (hi)"}
    arguments = [(rows, f"level {i}{roles.get(i, '')}", i) for i, rows in enumerate(kept)]
    tables = _read_all(arguments, run_dim)
    check_order(tables)
    return [dict(enumerate(tables))]


def _read_groups(groups: Sequence[Mapping[int, Any]], run_dim: Any) -> list[dict[int, Table]]:
    """Read the argument ``groups=`` as one ``{level: table}`` for each group."""
    levels = checks.group_levels(groups, "groups")
    places = sorted((level, i) for i, group in enumerate(levels) for level in group)
    arguments = [(groups[i][level], checks.datum_name(i, level), level) for level, i in places]
    tables = _read_all(arguments, run_dim)
    by_place = dict(zip(places, tables, strict=True))
    return [{level: by_place[level, i] for level in group} for i, group in enumerate(levels)]


def _read_all(arguments: Sequence[tuple[Any, str, int]], run_dim: Any) -> list[Table]:
    """Return a `Table` for each argument, which is given as (data, name, level).

    The first xarray object decides which dimensions count the runs, and the order of the other
    dimensions, for all the arguments.
    """
    gridded = [(data, name, level) for data, name, level in arguments if is_gridded(data)]
    runs: Dimensions = ()
    if run_dim is not None:
        runs = given_dimensions(run_dim)
        _check_run_dim(runs, gridded)
    elif gridded:
        first, name, finest = gridded[0]
        runs = find_dimensions(first, name, [data.sizes for data, _, i in gridded if i > finest])

    tables: list[Table] = []
    for data, name, _ in arguments:
        like = next((t.layout for t in tables if t.layout.grid or t.layout.units), None)
        tables.append(read_table(data, name, like, runs if has_runs(data, runs) else ()))
    warn_of_covariances(tables)
    return tables


def _run_dimensions(layout: Layout) -> Dimensions:
    """Return the xarray dimensions that counted this level's runs, if there were any."""
    return given_dimensions(layout.grid.run_dimension) if layout.grid else ()


def _check_run_dim(runs: Dimensions, gridded: Sequence[tuple[Any, str, int]]) -> None:
    """Raise unless there are xarray arguments, and each has the dimensions `runs`."""
    if not gridded:
        raise ValueError(
            "run_dim is for xarray objects. In an array or a data frame the first axis counts the "
            "runs, so use np.moveaxis."
        )
    for data, name, _ in gridded:
        if not (runs and has_runs(data, runs)):
            raise ValueError(
                f"run_dim is {listing(runs) or 'empty'}, but {name} has the dimensions "
                f"{listing(data.dims)}. Give the runs' dimension one name at every level."
            )


def _template_layout(tables: list[Table], columns: tuple[Any, ...] | None) -> Layout | None:
    """Return the layout whose order of outputs the levels should follow, or None.

    It is that of the first table that names its outputs. If a calibration's `columns` are given,
    the names are put in their order.
    """
    template = next((table.layout for table in tables if table.layout.names), None)
    if not (template and template.names and columns):
        return template
    if (order := permutation(template.names, columns)) is None:
        raise ValueError(
            f"calibration is for the columns {listing(columns)}, but the data have "
            f"{listing(template.names)}."
        )
    names = tuple(template.names[cell] for cell in order)
    if names != template.names and template.grid:
        raise ValueError(
            "calibration has the same coordinates as the data, in another order. Use "
            "hi.reindex_like(pilot.isel(run=0)), with your name for the dimension of runs."
        )
    return replace(template, names=names)


def _level_layout(tables: list[Table], template: Layout | None) -> Layout:
    """Return the layout of one level, given its table in each group.

    If the level has the same outputs as the `template`, it takes the template's order and names.
    Each output gets the largest rounding error that it has in any of the tables.
    """
    first = next((table for table in tables if table.layout.names), tables[0])
    layout = first.layout
    for table in tables:
        if not _has_cells_of(table.layout, layout):
            raise ValueError(
                f"{first.name} has {layout}, but {table.name} has {table.layout}. One level needs "
                "the same outputs in every group."
            )
    if template and _has_cells_of(layout, template):
        layout = template
    epsilon = reduce(np.maximum, (table.epsilon(layout) for table in tables))
    return replace(layout, epsilon=epsilon)


def _has_cells_of(layout: Layout, wanted: Layout) -> bool:
    """Return whether `layout` has the same outputs as `wanted`.

    Named outputs may come in any order. Without names, the shapes must be equal.
    """
    if layout.names:
        return permutation(layout.names, wanted.names or ()) is not None
    return layout.shape == wanted.shape


def _without_empty_cells(by_level: list[list[Table]], layouts: list[Layout]) -> list[Layout]:
    """Return the layouts without the cells that have no value in any run, and warn of those.

    Land in an ocean model is an example.
    """
    empty_places, reduced = [], []
    for level, (tables, layout) in enumerate(zip(by_level, layouts, strict=True)):
        with_values = _with_values(tables, layout)
        reduced.append(with_values)
        if empty := layout.labels(np.setdiff1d(layout.cells, with_values.cells)):
            empty_places.append(f"level {level}, {named('column', empty)}")
    if empty_places:
        warn(
            f"No run has a value at {'; '.join(empty_places)}. Those are left out, and come back "
            "as NaN."
        )
    return reduced


def _with_values(tables: list[Table], layout: Layout) -> Layout:
    """Return the layout, with only those cells `present` that have a value in some run."""
    counts = np.sum([table.arranged(layout).counts() for table in tables], axis=0)
    if counts.all() or not counts.any():
        return layout
    return replace(layout, present=np.flatnonzero(counts))
