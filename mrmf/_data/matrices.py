"""Read groups of sample covariances, pool them, and find one that contradicts the others."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks, wishart
from .._base.labels import Names, in_one_order
from .._base.linalg import log_ratios

_FALSE_ALARMS = 0.01  # the chance of any, on Gaussian runs


class MatrixGroup(NamedTuple):
    """The sample covariances of runs that share their inputs."""

    matrices: dict[int, np.ndarray]  # by level, the finest first
    dof: int  # their degrees of freedom: the runs, less one for each mean that was taken off


def read_matrix_groups(
    groups: Sequence[Mapping[int, ArrayLike]], runs: Sequence[int]
) -> tuple[list[MatrixGroup], Names | None]:
    """Return the checked groups of `combine`, and the labels of the outputs."""
    levels = checks.group_levels(groups, "groups")
    if np.shape(runs) != (len(levels),):
        raise ValueError(
            f"runs must be a list with the number of runs in each of the {len(levels)} groups. For "
            "n fine runs among N coarse ones, that is [n, N - n]."
        )
    given, names = in_one_order(checks.named_data(groups))
    matrix_groups, d = [], None
    for index, count in enumerate(runs):
        is_whole = isinstance(count, float | np.floating) and count % 1 == 0
        count = checks.integer(int(count) if is_whole else count, "each of runs", 2)
        matrices = {}
        for level in levels[index]:
            name = checks.datum_name(index, level)
            matrices[level] = _covariance(given[name], name, d)
            d = len(matrices[level])
            if count <= d:
                raise ValueError(
                    f"runs[{index}] is {count}, but a sample covariance of {d} outputs needs at "
                    f"least {d + 1} runs to be positive definite. Check the count, and pass "
                    "matrices that have not been shrunk."
                )
        matrix_groups.append(MatrixGroup(matrices, count - 1))
    return matrix_groups, names


def _covariance(value: ArrayLike, name: str, d: int | None) -> np.ndarray:
    """Return `value` as a symmetric positive definite matrix, of size `d` if that is given."""
    is_number = getattr(value, "shape", None) == ()  # as np.cov gives for one output
    matrix = checks.symmetric(np.reshape(value, (1, 1)) if is_number else value, name, ndim=2, d=d)
    if not checks.is_clearly_definite(matrix, checks.rounding(value)):
        raise ValueError(
            f"{name} is singular, or not positive definite. {checks.DEFINITE_CURE} If you have the "
            "runs themselves, mrmf.estimate handles that."
        )
    return matrix


def pooled(groups: Sequence[MatrixGroup], levels: Iterable[int]) -> list[MatrixGroup]:
    """Merge the groups that have the same set of these `levels`, and return them in sorted order.

    The pooled matrix is ``sum(dof_i * S_i) / sum(dof_i)``. This loses nothing, because Wishart
    matrices of one true covariance add, and so do their degrees of freedom.
    """
    wanted = set(levels)
    alike: dict[tuple[int, ...], list[MatrixGroup]] = {}
    for group in groups:
        if present := tuple(level for level in group.matrices if level in wanted):
            alike.setdefault(present, []).append(group)
    result = []
    for present, members in sorted(alike.items()):
        dofs = [member.dof for member in members]
        means = {i: np.average([m.matrices[i] for m in members], 0, dofs) for i in present}
        result.append(MatrixGroup(means, sum(dofs)))
    return result


def contradiction(groups: Sequence[MatrixGroup]) -> str | None:
    """Return the text of a warning if some matrix contradicts the others of its level.

    Each matrix is tested against the pool of the others, and the least likely difference is
    reported. If chance could explain them all, the result is None.
    """
    tests = []
    for level in set().union(*(group.matrices for group in groups)):
        having = [index for index, group in enumerate(groups) if level in group.matrices]
        for index in having if len(having) > 2 else having[1:]:  # of two, one test does for both
            matrix, dof = groups[index].matrices[level], groups[index].dof
            other_groups = [i for i in having if i != index]
            (rest,) = pooled([groups[i] for i in other_groups], [level])
            chance = wishart.chance_of_difference(matrix, dof, rest.matrices[level], rest.dof)
            logs = log_ratios(matrix, rest.matrices[level])[1]
            tests.append((chance, -np.abs(logs).max(), index, level, other_groups))
    if not tests:
        return None
    chance, log_factor, index, level, other_groups = min(tests)
    if chance > _FALSE_ALARMS / len(tests):  # Bonferroni's correction
        return None
    rival = (
        f"that of group {other_groups[0]}"
        if len(other_groups) == 1
        else "those of the other groups"
    )
    return (
        f"The matrix of level {level} in group {index} contradicts {rival}: some variance differs "
        f"by a factor of {np.exp(-log_factor):.3g}, and Gaussian runs would hardly give that. So "
        "the estimate may be far off. Check that all are covariances, with the same units, time "
        "step and order of outputs. If they are, the tails are too heavy for the error bars."
    )
