"""Decide which dimension of an xarray object counts the runs, or refuse to guess."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from .._base.wording import listing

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

Dimensions = tuple[Any, ...]


def variables_of(data: Any) -> dict[Any, Any]:
    """Without the cell bounds of the CF conventions, which describe a coordinate."""
    if not hasattr(data, "data_vars"):
        return {data.name: data}
    notes = [{**own.encoding, **own.attrs} for own in data.variables.values()]
    bounds = [note[key] for note in notes for key in ("bounds", "climatology") if key in note]
    bounds += [f"{name}_{end}" for name in data.dims for end in ("bnds", "bounds")]
    return {key: own for key, own in data.data_vars.items() if key not in map(str, bounds)}


def given_dimensions(run_dim: Any) -> Dimensions:
    return tuple(run_dim) if isinstance(run_dim, list | tuple) else (run_dim,)


def find_dimensions(data: Any, name: str, coarser: Sequence[Mapping[Any, int]]) -> Dimensions:
    """`coarser` has the sizes of the further levels that are from xarray."""
    shapes = [own.dims for own in variables_of(data).values() if own.dims]
    if not shapes:
        raise ValueError(f"{name} has no dimension that could count runs. Use xarray.concat.")
    every = list(dict.fromkeys(dimension for shape in shapes for dimension in shape))
    firsts = list(dict.fromkeys(shape[0] for shape in shapes))
    if set(_CHAINS) <= set(every):
        return _CHAINS
    if len(first := _called(firsts, _RUNS)) == 1:
        return tuple(first)

    # A coarse level has more runs, and seldom more of anything else.
    longer = [d for d in every if any(sizes.get(d, 0) > data.sizes[d] for sizes in coarser)]
    named = _called(longer or every, _RUNS)
    for plain in (named if longer else [], longer, [d for d in longer if d in firsts]):
        if len(plain) == 1:
            return tuple(plain)

    # A name decides against a first dimension that is a time or a place, and against no other.
    others = [d for d in every if d not in _called(every, _PLACES)]
    first = [d for d in firsts if d in others]
    if len(named) == 1 and first == _called(first, _TIMES):
        return tuple(named)

    # Otherwise the first will do, unless it is a place, or a time beside another candidate.
    is_contested = _called(first, _TIMES) and len(others) > 1 and max(map(len, shapes)) > 2
    if len(first) == 1 and not (named or is_contested):
        return tuple(first)
    if len(every) == 1:
        return tuple(every)
    raise ValueError(
        f"{name} has the dimensions {listing(every)}, and it is not plain which counts the runs. "
        "Say so with run_dim=, or call that dimension 'run' and put it first."
    )


def _called(dimensions: Sequence[Any], pattern: re.Pattern[str]) -> list[Any]:
    return [dimension for dimension in dimensions if pattern.fullmatch(str(dimension))]
