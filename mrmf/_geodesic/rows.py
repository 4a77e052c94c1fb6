"""Read the arguments of a geodesic regression into rows that belong together."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.labels import Names, in_one_order, permutation, positions, stack_labels
from .._base.messages import listing, warn
from .covariates import Covariates, check_slopes_exist, read_covariates


class PairedRows(NamedTuple):
    """The covariates and the matrices. The first rows are those that have a fine matrix."""

    covariates: Covariates
    fine: np.ndarray
    coarse: np.ndarray | None
    outputs: Names | None  # the labels of the matrices' rows and columns


def read_rows(x: Any, hi: Any, lo: Any) -> PairedRows:
    """The checked arguments. Labelled ones are paired by label, and the others by position."""
    given = {"hi": hi} if lo is None else {"hi": hi, "lo": lo}
    ordered, outputs = in_one_order(given)
    stacks = {name: checks.positive_definite(ordered[name], name, ndim=3) for name in given}
    fine, coarse = stacks["hi"], stacks.get("lo")
    if coarse is not None:
        _check_sizes(fine, coarse)

    longest = "hi" if lo is None else "lo"
    count = len(stacks[longest])
    covariates = Covariates(np.empty((count, 0)), None, ()) if x is None else read_covariates(x)
    if len(covariates.values) != count:
        raise ValueError(
            f"x has {len(covariates.values)} rows, but {longest} has {count} matrices. Give x one "
            f"row for each matrix of {longest}, and one column for each covariate."
        )

    stack, of_x = _labels(given[longest], 2), _labels_of_covariates(x)
    values = covariates.values[_order(of_x, "x", stack, longest, count)]
    if coarse is not None:
        name, labels = ("lo", stack) if stack else ("x", of_x)
        paired_first = _order(labels, name, _labels(hi, 2), "hi", count)
        values, coarse = values[paired_first], coarse[paired_first]
    covariates = covariates._replace(values=values)
    check_slopes_exist(covariates, len(fine))
    return PairedRows(covariates, fine, coarse, outputs)


def _check_sizes(fine: np.ndarray, coarse: np.ndarray) -> None:
    if len(coarse) < len(fine):
        raise ValueError(
            f"lo has {len(coarse)} matrices, fewer than the {len(fine)} of hi. Its first ones must "
            "be the partners of those in hi. Check that the two are not swapped."
        )
    if coarse.shape[1:] != fine.shape[1:]:
        raise ValueError(
            f"lo has matrices of shape {coarse.shape[1:]}, but those of hi are {fine.shape[1:]}. "
            "Keep the channels that both have. For a mean from different channels, see the recipe "
            "that gives mrmf.spd.to_tangent's vectors to mrmf.estimate."
        )


def _labels(value: Any, item_axes: int) -> Names:
    """The labels along the first axis. There are none for a plain array or a default index."""
    return next(iter(stack_labels(value, item_axes)), ())


def _labels_of_covariates(x: Any) -> Names:
    """The labels of the rows of x. In a dict or a Dataset, the columns must agree on them."""
    if not isinstance(x, Mapping):
        return _labels(x, getattr(x, "ndim", 1) - 1)
    distinct = {_labels(column, 0) for column in x.values()} - {()}
    if len(distinct) > 1:
        raise ValueError("The columns of x have different row labels. Join them in a data frame.")
    return next(iter(distinct), ())


def _order(labels: Names, name: str, wanted: Names, wanted_name: str, count: int) -> np.ndarray:
    """The order of `count` labelled rows that puts the `wanted` ones first."""
    unchanged = np.arange(count)
    if not labels or not wanted:
        return unchanged
    leading = permutation(labels[: len(wanted)], wanted)
    if leading is not None and np.array_equal(leading, unchanged[: len(wanted)]):
        return unchanged

    places = positions(labels, wanted)
    if (places < 0).all():
        warn(
            f"The rows of {name} have the labels {listing(labels)}, and those of {wanted_name} "
            f"have {listing(wanted)}, so they are paired by position. Give them the same labels, "
            "or pass a plain array."
        )
        return unchanged
    if lacking := [wanted[i] for i in np.flatnonzero(places < 0)]:
        raise ValueError(
            f"{wanted_name} has rows with the labels {listing(lacking)}, which {name} lacks. Give "
            "them the same labels, or pass a plain array to pair them by position."
        )
    if len(set(labels)) < len(labels) or len(set(wanted)) < len(wanted):
        raise ValueError(
            f"The labels of the rows of {name} and {wanted_name} repeat, and differ in order, so "
            "they cannot be paired. Make them unique, or pass a plain array to pair by position."
        )
    return np.concatenate([places, np.setdiff1d(unchanged, places)])
