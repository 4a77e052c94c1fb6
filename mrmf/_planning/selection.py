"""Choose the inputs that get a fine run."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Seed
from .._data import read_level
from .._screening import without_faults
from .._weighting import lengths

# The share of the inclusion probabilities that is spread evenly. It bounds the weight of any run,
# and so what choosing can cost if the coarse model is useless: Hesterberg's defensive mixture.
_UNIFORM_SHARE = 0.5


def select(
    lo: Any,
    n: int,
    *,
    after: ArrayLike = (),
    rng: Seed = None,
    run_dim: Hashable | Sequence[Hashable] = None,
) -> np.ndarray:
    """Choose the inputs that most deserve a fine run, from the coarse runs on all of them.

    Runs far from the mean make most of the variance, so they are the likeliest to be chosen. Half
    of the probability is spread evenly, so that ordinary runs are checked too. Pass the result to
    `estimate` as `rows`.

    Parameters
    ----------
    lo : array_like, DataFrame or DataArray, shape (runs, ...)
        The coarse runs, on random inputs. A run is never chosen if it has a NaN or a fill value.
        Nor is one that `estimate` would leave out as a failure, and a warning names those.
    n : int
        How many to choose.
    after : array_like of int, optional
        The positions that already have a fine run, whether they were chosen or not. After 30 random
        runs on the first inputs, that is ``range(30)``. The new ones fill the gaps that these left.
    rng : int or Generator, optional
    run_dim : str or sequence of str, optional
        As in `estimate`. Several dimensions are counted in the order given, the last one fastest.

    Returns
    -------
    ndarray of int, shape (n,)
        Rising positions in `lo`, none of them in `after`. They count rows, and are not labels.

    Raises
    ------
    ValueError
        If fewer than n usable runs are left.

    Examples
    --------
    >>> import mrmf
    >>> plume = mrmf.datasets.plume(cells=(16, 8))
    >>> (fine, coarse), inputs = plume.models, plume.inputs(500, rng=0)
    >>> lo = coarse(inputs)
    >>> rows = mrmf.select(lo, 20, rng=0)
    >>> mrmf.estimate(fine(inputs[rows]), lo, rows=rows).sizes
    (20, 500)
    """
    n = checks.integer(n, "n", 0)
    design, count = read_level(lo, "lo", run_dim)
    earlier = checks.positions(after, "after", count, "lo")
    design = without_faults(design, earlier)
    distances = lengths(design, 0)
    order = np.argsort(distances, kind="stable")
    positions, squares = design.table_rows(0)[order], distances[order] ** 2
    taken = np.isin(positions, earlier)
    if n > np.sum(~taken):
        raise ValueError(
            f"n is {n}, but lo has only {np.sum(~taken)} usable runs left to choose from. Ask for "
            "fewer, or make more coarse runs."
        )
    sizes = _UNIFORM_SHARE + (1 - _UNIFORM_SHARE) * squares / (squares.mean() or 1)

    # Earlier runs cut the sorted table into gaps. As in k-means++, a gap counts by its square.
    gaps, sizes = np.cumsum(taken)[~taken], sizes[~taken]
    sizes *= np.bincount(gaps, sizes)[gaps] ** 2

    # Systematic sampling: equal steps along the summed probabilities, from a random start.
    ends = np.cumsum(_inclusion_probabilities(sizes, n))
    picks = np.searchsorted(ends[:-1], np.arange(n) + np.random.default_rng(rng).random())
    return np.sort(positions[~taken][picks])


def _inclusion_probabilities(sizes: np.ndarray, n: int) -> np.ndarray:
    """Each run's chance to be among the n chosen, in proportion to its size.

    The chances sum to n. Any excess over 1 goes to the other runs.
    """
    certain = np.arange(n)  # each possible number of runs that have the probability 1
    factors = (n - certain) / np.cumsum(np.sort(sizes))[::-1][certain]
    return np.minimum(sizes * factors.max(initial=0), 1)
