"""Checks of the matrices, groups and numbers that callers pass in, and of the memory they need."""

import math
import mmap
import numbers
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .linalg import symmetrize, transpose
from .messages import listing, warn
from .stacks import Key, block_keys

Seed = int | Sequence[int] | np.random.Generator | None

_ASYMMETRY = 1e-5  # this relative asymmetry forgives a product formed in single precision
# In machine epsilons. Rounding gave singular correlation matrices eigenvalues of up to about 6.
_LEAST_EIGENVALUE = 8
_NOT_FINITE = "is not finite: it has NaN, infinite or masked entries."
DEFINITE_CURE = (
    "A sample covariance needs more rows than columns, and no column that is constant or a "
    "combination of the others."
)


def numbers_of(value: ArrayLike, name: str) -> np.ndarray:
    """The value as an array of real numbers of its given type. Masked entries become NaN."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: its rows must all have one length.") from error
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}.")
    return np.ma.filled(np.ma.array(value, float), np.nan) if np.ma.is_masked(value) else array


def real_array(value: ArrayLike, name: str) -> np.ndarray:
    """The value as an array of floats, all of which must be finite."""
    array = numbers_of(value, name)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} {_NOT_FINITE}")
    return array.astype(float, copy=False)


def symmetric(
    value: ArrayLike, name: str, *, ndim: int | None = None, d: int | None = None
) -> np.ndarray:
    """A checked copy of symmetric matrices, with `ndim` axes and size `d` if those are given."""
    return symmetrize(matrices(value, name, False, ndim, d).astype(float, copy=False))


def positive_definite(
    value: ArrayLike, name: str, *, ndim: int | None = None, d: int | None = None
) -> np.ndarray:
    """A checked copy of SPD matrices, with `ndim` axes and size `d` if those are given."""
    return symmetrize(matrices(value, name, True, ndim, d).astype(float, copy=False))


def matrices(
    value: ArrayLike, name: str, definite: bool, ndim: int | None = None, d: int | None = None
) -> np.ndarray:
    """The value as a stack of matrices, checked but not copied.

    They must be symmetric within rounding, and positive definite if `definite` is set. The stack is
    checked block by block, and a message names the first matrix at fault.
    """
    array = numbers_of(value, name)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or not array.size:
        raise ValueError(f"{name} must be square, of shape (..., d, d), not {array.shape}.")
    if ndim is not None and array.ndim != ndim:
        expected = "one matrix, (d, d)" if ndim == 2 else "a stack of matrices, (count, d, d)"
        raise ValueError(f"{name} has shape {array.shape}, but must be {expected}.")
    if d is not None and array.shape[-1] != d:
        raise ValueError(f"{name} has shape {array.shape}, but the other matrices are {d} x {d}.")

    singular, is_clear = None, partial(is_clearly_definite, epsilon=rounding(array))
    for key in block_keys(array.shape[:-2], array.shape[-1] ** 2):
        block = array[key].astype(float, copy=False)
        if not np.isfinite(block).all():
            culprit = _first_at_fault(name, key, block, lambda matrix: np.isfinite(matrix).all())
            raise ValueError(f"{culprit} {_NOT_FINITE}")
        if not is_symmetric(block):
            culprit = _first_at_fault(name, key, block, is_symmetric)
            raise ValueError(f"{culprit} is not symmetric. If it should be, pass (A + A.T) / 2.")
        if not definite:
            continue

        block = symmetrize(block)
        if is_clear(block):
            continue
        if not is_positive_definite(block):
            culprit = _first_at_fault(name, key, block, is_positive_definite)
            raise ValueError(f"{culprit} is not positive definite. {DEFINITE_CURE}")
        singular = singular or _first_at_fault(name, key, block, is_clear)
    if singular:
        warn(
            f"{singular} is singular to within the rounding of its numbers, so its smallest "
            f"variance, and any result that rests on it, mean nothing. {DEFINITE_CURE}"
        )
    return array


def _first_at_fault(
    name: str, key: Key, block: np.ndarray, is_sound: Callable[[np.ndarray], Any]
) -> str:
    """The name of the first unsound matrix, such as "points[27]", in the block at `key`."""
    index = next(i for i in np.ndindex(block.shape[:-2]) if not is_sound(block[i]))
    return f"{name}{[part.start + i for part, i in zip(key, index, strict=True)] or ''}"


def is_symmetric(a: np.ndarray) -> bool:
    """Whether matrices are symmetric within rounding, on the scale of each row and column."""
    asymmetry = np.abs(a - transpose(a))
    if asymmetry.max() <= _ASYMMETRY * np.abs(a.diagonal(0, -1, -2)).min():  # as it mostly is
        return True
    scale = np.sqrt(np.abs(a).max(axis=-1))
    return bool((asymmetry <= _ASYMMETRY * scale[..., None] * scale[..., None, :]).all())


def named_matrices(values: Mapping[str, Any], d: int) -> np.ndarray:
    """A stack of d x d SPD matrices, which are checked singly only to name a bad one."""
    if all(type(value) is np.ndarray and value.dtype == float for value in values.values()):
        with suppress(ValueError):
            stack = symmetric(list(values.values()), "", ndim=3, d=d)
            if is_clearly_definite(stack, rounding(stack)):
                return stack
    return np.array([positive_definite(v, name, ndim=2, d=d) for name, v in values.items()])


def rounding(value: ArrayLike) -> float:
    """The relative rounding error of an array's numbers, once they are floats."""
    kind = np.asarray(value).dtype
    return float(max(np.finfo(kind if kind.kind == "f" else float).eps, np.finfo(float).eps))


def is_clearly_definite(a: np.ndarray, epsilon: float) -> bool:
    """Whether the smallest eigenvalue of the correlations is more than rounding could make it."""
    return is_positive_definite(a * (1 - _LEAST_EIGENVALUE * epsilon * np.eye(a.shape[-1])))


def is_positive_definite(a: np.ndarray, margin: float = 2e-16) -> bool:
    """Whether every matrix has a Cholesky factor whose pivots are more than rounding error."""
    try:
        pivots = np.linalg.cholesky(a).diagonal(0, -1, -2)
    except np.linalg.LinAlgError:
        return False
    return bool((pivots * pivots > margin * a.shape[-1] * a.diagonal(0, -1, -2)).all())


def group_levels(groups: Any, name: str) -> tuple[tuple[int, ...], ...]:
    """The sorted levels of each group of a list of ``{level: value}``; none may be skipped."""
    if not isinstance(groups, Sequence) or not groups:
        raise ValueError(f"{name} must be a list of groups, such as [{{0: a, 1: b}}, {{1: c}}].")
    for index, group in enumerate(groups):
        if not isinstance(group, Mapping) or not group:
            raise ValueError(f"{name}[{index}] must be a dict from level to data, and not empty.")
        for level in group:
            if not isinstance(level, int | np.integer) or level < 0:
                raise ValueError(
                    f"{name}[{index}] has level {level!r}. Levels are 0 (the finest), 1, 2, ..."
                )
    levels = tuple(tuple(sorted(map(int, group))) for group in groups)
    present = {level for group in levels for level in group}
    for level in range(len(present)):
        if level not in present:
            raise ValueError(
                f"{name} has no data for level {level}. Number the levels 0, 1, 2, ... with no gap."
            )
    return levels


def group_sizes(sizes: Any, name: str, least: int) -> dict[tuple[int, ...], int]:
    """The checked number of runs in each group, keyed by the group's sorted levels."""
    if not isinstance(sizes, Mapping) or not all(isinstance(group, tuple) for group in sizes):
        raise ValueError(
            f"{name} must have tuples of levels as its keys, as in {{(0, 1): 15, (1,): 497}}."
        )
    levels = group_levels([dict.fromkeys(group) for group in sizes], name)
    if len(set(levels)) < len(levels):
        raise ValueError(f"{name} must name each group once.")
    counts = (integer(count, f"each of {name}", least) for count in sizes.values())
    return dict(zip(levels, counts, strict=True))


def datum_name(group: int, level: int) -> str:
    """What messages call one level's matrix in one group."""
    return f"groups[{group}][{level}] (group {group}, level {level})"


def named_data(groups: Sequence[Mapping[int, Any]]) -> dict[str, Any]:
    """Each datum of the groups under its `datum_name`, by group and then by level."""
    return {
        datum_name(i, level): group[level]
        for i, group in enumerate(groups)
        for level in sorted(group)
    }


def by_level(values: Any, name: str, count: int) -> dict[int, Any]:
    """An optional ``{level: value}`` argument as a dict, checked against `count` levels."""
    if values is None:
        return {}
    if not isinstance(values, Mapping):
        raise ValueError(f"{name} must be a dict from level to value, such as {name}={{0: ...}}.")
    for level in values:
        if not isinstance(level, int | np.integer) or not 0 <= level < count:
            raise ValueError(
                f"{name} names level {level!r}, which has no data: the levels are 0 to {count - 1}."
            )
    return {int(level): value for level, value in values.items()}


def number(value: Any, name: str, low: float = -np.inf, high: float = np.inf) -> float:
    """The value as a float, which must be finite and lie from `low` to `high`."""
    value = value[()] if isinstance(value, np.ndarray) else value
    if not (isinstance(value, numbers.Real) and np.isfinite(float(value))):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        bounds = f"from {low:g} to {high:g}" if high < np.inf else f"at least {low:g}"
        raise ValueError(
            f"{name} is {'negative' if float(value) < 0 else 'out of range'}: it must be {bounds}, "
            f"not {value}."
        )
    return float(value)


def integer(value: Any, name: str, low: int) -> int:
    """The value as an int, which must be at least `low`."""
    if not isinstance(value, int | np.integer) or value < low:
        raise ValueError(f"{name} must be an integer of at least {low}, not {value!r}.")
    return int(value)


def positions(value: Any, name: str, count: int, table: str) -> np.ndarray:
    """The value as distinct row numbers of a `table` that has `count` rows."""
    array = np.asarray(value)
    if array.dtype == bool:
        raise ValueError(f"{name} must be positions, and not a mask. Use np.flatnonzero({name}).")
    if array.ndim != 1 or array.size and array.dtype.kind not in "iu":
        raise ValueError(
            f"{name} must be a list of whole numbers, the positions of rows in {table}, not "
            f"{array.dtype} of shape {array.shape}."
        )
    if (outside := array[(array < 0) | (array >= count)]).size:
        raise ValueError(
            f"{name} is out of range: it has {listing(outside.tolist())}, but the positions in "
            f"{table} run from 0 to {count - 1}. They count its rows, and are not index labels."
        )
    distinct, counts = np.unique(array, return_counts=True)
    if (repeated := distinct[counts > 1]).size:
        raise ValueError(
            f"{name} has repeated positions: {listing(repeated.tolist())}. Each input gets one "
            "run. To add to earlier rows, use mrmf.select(..., after=rows)."
        )
    return array.astype(int)


def choice(value: Any, name: str, options: Collection[str]) -> None:
    """Refuse a value that is not one of the options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"unknown {name} {value!r}. Choose from {', '.join(map(repr, options))}.")


def check_memory(needed: float, request: str, cure: str) -> None:
    """Refuse a request for so many bytes, before any is allocated."""
    if needed > (left := memory_left()):
        raise ValueError(
            f"{request} would need about {needed / 1e9:,.1f} GB of memory, and the limit here "
            f"leaves {max(left, 0) / 1e9:,.1f} GB. {cure}"
        )


def memory_left() -> float:
    """The bytes that this process may still take.

    The limits are the machine's, a container's and the process's. Only Linux tells how much it has
    taken.
    """
    mapped = resident = 0
    with suppress(OSError, ValueError):
        pages = Path("/proc/self/statm").read_text().split()
        mapped, resident, of_files = (int(count) * mmap.PAGESIZE for count in pages[:3])
        resident -= of_files  # which the system can take back
    limits = [(math.inf, 0)]  # each with the part of it that is in use
    with suppress(AttributeError, OSError, ValueError):
        limits.append((os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE, resident))
    with suppress(OSError, ValueError):
        limits.append((int(Path("/sys/fs/cgroup/memory.max").read_text()), resident))
    with suppress(ImportError):
        import resource

        limits.append((resource.getrlimit(resource.RLIMIT_AS)[0], mapped))
    return min(limit - used for limit, used in limits if limit > 0)
