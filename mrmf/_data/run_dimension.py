"""Decide which dimension of an xarray object counts the runs."""

import re
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from .._base.messages import listing, warn

_RUNS = re.compile(
    "((ens|ensemble|model)[_ ])?"
    "(run|member|ens|ensemble|reali[sz]ation|sample|draw|replicate|sim|simulation|trial|case|seed)"
    "s?([_ ]?(id|index|number))?|number",
    re.IGNORECASE,
)
_TIMES = re.compile("(.*[_ ])?(t|time|step|date|day|month|year|lead)s?", re.IGNORECASE)
_PLACES = re.compile(
    "(.*[_ ])?([xyz]|r?lat|r?lon|latitude|longitude|p?lev|level|depth|height|altitude|cell|node|"
    "station|site|sensor)s?([_ ].*)?",
    re.IGNORECASE,
)
_CHAINS = ("chain", "draw")  # as samplers name them
SINGLE_RUN = "__run__"  # the dimension that `sample` adds to the output of one run

Dimensions = tuple[Any, ...]


def is_gridded(data: Any) -> bool:
    """Return whether `data` is an xarray DataArray or Dataset, without importing xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset)


def variables_of(data: Any) -> dict[Any, Any]:
    """Return the variables of an xarray object that hold outputs, by name.

    The cell bounds of the CF conventions are left out, because they describe a coordinate.
    """
    if not hasattr(type(data), "data_vars"):
        return {data.name: data}
    metadata = [{**variable.encoding, **variable.attrs} for variable in data.variables.values()]
    bounds = [entry[key] for entry in metadata for key in ("bounds", "climatology") if key in entry]
    bounds += [f"{name}_{end}" for name in data.dims for end in ("bnds", "bounds")]
    return {key: array for key, array in data.data_vars.items() if key not in map(str, bounds)}


def given_dimensions(run_dim: Any) -> Dimensions:
    """Return the argument `run_dim` as a tuple of dimensions."""
    return tuple(run_dim) if isinstance(run_dim, list | tuple) else (run_dim,)


def stacked_dimension(data: Any, runs: Dimensions) -> Any:
    """Return the one dimension of `data` along which all of `runs` lie, or None.

    Several dimensions become coordinates along a single one after `stack`, or a choice of points.
    """
    if not all(name in data.dims or name in data.coords for name in runs):
        return None
    along = {dimension for name in runs for dimension in data[name].dims}
    return along.pop() if len(along) == 1 else None


def has_runs(data: Any, runs: Dimensions) -> bool:
    """Return whether `data` is an xarray object with these dimensions, stacked or not."""
    return is_gridded(data) and bool(set(runs) <= set(data.dims) or stacked_dimension(data, runs))


def find_dimensions(data: Any, name: str, coarser: Sequence[Mapping[Any, int]]) -> Dimensions:
    """Return the dimensions that count the runs, and warn if the choice is in doubt.

    `coarser` has the sizes of the dimensions of each coarser level that is an xarray object.
    """
    first = first_dimension(data, name)
    if plain := plain_dimensions(data, coarser):
        run_dimension = plain[0]
        has_more = any(sizes.get(run_dimension, 0) > data.sizes[run_dimension] for sizes in coarser)
        is_passed_over = first not in plain and _called([first], _TIMES)
        if is_passed_over and not has_more and data.sizes[first] >= data.sizes[run_dimension]:
            warn(
                f"The runs of {name} are counted along {run_dimension!r}, for its name alone, but "
                f"they may lie along {first!r}. Say which with run_dim=."
            )
        return plain
    warn(
        f"{name} has the dimensions {listing(data.dims)}, and it is not plain which counts the "
        f"runs. The first, {first!r}, was taken. Say which with run_dim=, or call it 'run'."
    )
    return (first,)


def warn_if_select_differs(lo: Any, name: str, runs: Dimensions) -> None:
    """Warn if `select` would have counted the runs of `lo` along other dimensions.

    That can happen because `select` sees only the coarse level. Its positions would then be
    misread.
    """
    alone = plain_dimensions(lo, []) or (first_dimension(lo, name),)
    if alone != runs:
        warn(
            f"rows is taken to count along {listing(runs)}, but mrmf.select would count {name} "
            f"along {listing(alone)}. Give both the same run_dim=."
        )


def warn_if_not_the_longest(lo: Any, runs: Dimensions) -> None:
    """Warn if the runs of `lo` were guessed to lie along a dimension, but another is longer.

    This is for `select`, which has no fine level to compare the sizes with.
    """
    candidates = [name for name in lo.dims if name not in runs and not _called([name], _PLACES)]
    longest = max(candidates, key=lo.sizes.get, default=runs[0])
    if not _called(runs, _RUNS) and lo.sizes[longest] > lo.sizes[runs[0]]:
        warn(
            f"The runs of lo are counted along {runs[0]!r}, but {longest!r} is longer. Say which "
            "counts them with run_dim=."
        )


def first_dimension(data: Any, name: str) -> Any:
    """Return the first dimension of an xarray object.

    If the variables of a Dataset start with different ones, it is the one that starts the most
    cells.
    """
    cells: Counter[Any] = Counter()
    for variable in variables_of(data).values():
        if variable.dims:
            cells[variable.dims[0]] += variable.size
    if not cells:
        raise ValueError(f"{name} has no dimension that could count runs. Use xarray.concat.")
    return cells.most_common(1)[0][0]


def plain_dimensions(data: Any, coarser: Sequence[Mapping[Any, int]]) -> Dimensions:
    """Return the dimensions that plainly count the runs, or () if the choice is in doubt.

    The evidence is their names, and which of them are longer in the `coarser` levels.
    """
    shapes = [variable.dims for variable in variables_of(data).values() if variable.dims]
    every = list(dict.fromkeys(dimension for shape in shapes for dimension in shape))
    firsts = list(dict.fromkeys(shape[0] for shape in shapes))
    if set(_CHAINS) <= set(every):
        return _CHAINS
    if len(leading_runs := _called(firsts, _RUNS)) == 1:
        return tuple(leading_runs)

    # A coarse level has more runs, and seldom more of anything else.
    longer = [d for d in every if any(sizes.get(d, 0) > data.sizes[d] for sizes in coarser)]
    named_as_runs = _called(longer or every, _RUNS)
    for candidates in (named_as_runs if longer else [], longer, [d for d in longer if d in firsts]):
        if len(candidates) == 1:
            return tuple(candidates)

    # A name such as "run" wins over a first dimension that is a time or a place, and no other.
    not_places = [d for d in every if d not in _called(every, _PLACES)]
    leading = [d for d in firsts if d in not_places]
    leading_times = _called(leading, _TIMES)
    if len(named_as_runs) == 1 and leading == leading_times:
        return tuple(named_as_runs)

    # Otherwise the first will do, unless it is a place, or a time beside another candidate.
    is_contested = leading_times and len(not_places) > 1 and max(map(len, shapes)) > 2
    if len(leading) == 1 and not (named_as_runs or is_contested):
        return tuple(leading)
    return tuple(every) if len(every) == 1 else ()


def _called(dimensions: Sequence[Any], pattern: re.Pattern[str]) -> list[Any]:
    """Return the dimensions whose names match the pattern."""
    return [dimension for dimension in dimensions if pattern.fullmatch(str(dimension))]
