"""Work through stacks that broadcast, one bounded block at a time."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

_BLOCK = 2**18  # the numbers in a block, 2 MB. A step of the work holds about ten such arrays

Key = tuple[slice, ...]


def block_keys(shape: tuple[int, ...], item_size: int) -> Iterator[Key]:
    """Slices that cut a stack of this shape into blocks, for items of so many numbers."""
    room, cuts = max(_BLOCK // item_size, 1), []
    for length in reversed(shape):
        step = min(room, length)
        cuts.append([slice(start, start + step) for start in range(0, length, step)])
        room //= step
    return itertools.product(*reversed(cuts))


def blockwise(
    function: Callable[..., np.ndarray], stacks: Sequence[np.ndarray], item_axes: Sequence[int]
) -> np.ndarray:
    """Apply a function of stacks, each of whose items has so many axes, and collect its results.

    The function gets each block before it is broadcast. So it factorises a base only once for all
    the points that share it.
    """
    shapes = [stack.shape[: stack.ndim - k] for stack, k in zip(stacks, item_axes, strict=True)]
    shape = np.broadcast_shapes(*shapes)
    item_size = max(
        math.prod(stack.shape[len(leading) :])
        for stack, leading in zip(stacks, shapes, strict=True)
    )
    if math.prod(shape) * item_size <= _BLOCK:
        return function(*stacks)

    result = None
    for key in block_keys(shape, item_size):
        block = function(
            *(stack[_within(key, leading)] for stack, leading in zip(stacks, shapes, strict=True))
        )
        if result is None:
            result = np.empty((*shape, *block.shape[len(shape) :]))
        result[key] = block
    return np.asarray(result)


def _within(key: Key, shape: tuple[int, ...]) -> Key:
    """The part of a key for a stack of this shape, whose axes of length 1 are broadcast."""
    parts = key[len(key) - len(shape) :]
    return tuple(part if n > 1 else slice(None) for part, n in zip(parts, shape, strict=True))
