"""Learn the noise model and the penalty weight from pilot runs, as the paper does."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.checks import Seed, check_memory
from .._base.handles import core
from .._base.linalg import triangle
from .._base.messages import warn
from .._data import Design, Groups, nested_groups, read_design
from .._regression import NoiseModel, check_size
from .._rivals import FLAT_GEOMETRIES
from .._screening import screened
from .penalty import RULES, Replicate, with_chosen_penalty
from .record import REFERENCES, Calibration

Sizes = Sequence[int] | Mapping[tuple[int, ...], int]

_COPIES = 4  # copies of the resampled matrices in memory at the peak; 3.2 to 3.8 were measured
_PENALTIES = np.geomspace(1e-3, 1e2, 18)  # the weights that are tried by default


def calibrate(
    *pilots: Any,
    sizes: Sizes,
    rng: Seed = None,
    reference: str = "low-fidelity",
    fix_coarse: bool = True,
    replicates: int | None = None,
    penalties: ArrayLike | None = None,
    trials: int = 32,
    rule: str = "accurate",
    nan_policy: str = "raise",
    run_dim: Hashable | Sequence[Hashable] = None,
) -> Calibration:
    r"""Prepare the paper's estimator for data of given sizes, from pilot runs.

    $\Gamma$ comes from resampled pilot rows. The penalty weight is chosen by solving resampled
    problems, and holding their mean minimum Mahalanobis term against its expectation.

    Parameters
    ----------
    *pilots : array_like or DataFrame, shape (runs, d)
        Pilot runs of each level, the finest first, paired as in `estimate`.
    sizes : sequence of int, or dict
        The runs of each level that the estimates will have, such as ``(15, 512)``. For levels that
        are not nested, the runs of each group, such as ``{(0, 1): 15, (1, 2): 90, (2,): 400}``.
    rng : int or Generator, optional
    reference : str, default "low-fidelity"
        Level 0 is pulled toward the pooled covariance of level 1, or the paper's "identity".
    fix_coarse : bool, default True
        Hold the coarse levels at their pooled covariances. If False, estimate every level.
    replicates : int, optional
        Resamples for $\Gamma$. By default 1,000, or ten times its largest block's order if more.
    penalties : array_like, optional
        The weights to try. By default 18, spaced logarithmically from 0.001 to 100.
    trials : int, default 32
        Resampled problems that are solved for each weight.
    rule : str, default "accurate"
        Of the weights whose term is within a standard error of its expectation, take the one with
        the least error. Or the paper's "closest": take the one whose term is closest to it.
    nan_policy : str, default "raise"
        Or "omit", as in `estimate`.
    run_dim : str or sequence of str, optional
        For xarray pilots, as in `estimate`.

    Returns
    -------
    Calibration

    Warns
    -----
    MRMFWarning
        If the pilot is small for the job, or has runs that `estimate` would warn of.

    Notes
    -----
    With ``fix_coarse=False``, each coarse level is estimated too. A penalty pulls it toward its
    pooled covariance, which is the sample covariance of all its runs.

    References
    ----------
    Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via Regression on
    the Manifold of Symmetric Positive Definite Matrices", section 5.1.1.

    Examples
    --------
    >>> import mrmf
    >>> pilot = mrmf.datasets.gaussian(d=2).draw((500, 500), rng=0)
    >>> calibration = mrmf.calibrate(*pilot, sizes=(15, 300), rng=0, penalties=[0.1, 1])
    >>> hi, lo = mrmf.datasets.gaussian(d=2).draw((15, 300), rng=1)
    >>> mrmf.estimate(hi, lo, calibration=calibration).converged
    True
    """
    checks.choice(reference, "reference", REFERENCES)
    checks.choice(rule, "rule", RULES)
    trials = checks.integer(trials, "trials", 2)
    grid = np.unique(checks.real_array(_PENALTIES if penalties is None else penalties, "penalties"))
    if not grid.size or grid[0] < 0:
        raise ValueError("penalties must hold at least one weight, and none that is negative.")
    if len(pilots) < 2:
        raise ValueError(
            "calibrate needs pilot runs of at least two levels: calibrate(hi, lo, sizes=...)."
        )
    design = read_design(pilots, None, nan_policy, run_dim=run_dim)
    design.require_same_outputs("calibrate")
    groups = _groups(sizes, len(design.levels))
    modelled = _modelled_groups(groups, len(design.levels), fix_coarse)
    check_size(design.d, sum(map(len, modelled)))
    order = triangle(design.d) * max(map(len, groups))
    if replicates is None:
        replicates = max(1000, 10 * order)
    replicates = checks.integer(replicates, "replicates", 2)
    _check_memory(design.d, groups, replicates + trials)
    _check_counts(design, groups, order)
    screened(design)

    generator = np.random.default_rng(rng)
    resampled = {
        group: _resample(design, group, n, replicates + trials, generator)
        for group, n in groups.items()
    }

    def part(index: int | slice) -> Replicate:
        """The resample at this index, or a stack of them, by group and level."""
        return {
            group: {level: s[index] for level, s in r.items()} for group, r in resampled.items()
        }

    # The first resamples give Gamma, and the rest are the trials that choose the weight.
    stacks = part(slice(replicates))
    means = {level: design.moments(level)[1] for level in design.levels}
    noise = NoiseModel.from_replicates([stacks[group] for group in modelled], means)
    untuned = Calibration(
        groups=groups,
        noise=NoiseModel(core(noise), noise.shrinkage, design.names),
        penalty=0.0,
        reference=reference,
        fix_coarse=bool(fix_coarse),
        penalties=grid,
        mahalanobis=np.zeros(len(grid)),
        mahalanobis_error=np.zeros(len(grid)),
        names=design.names,
        _core={name: {g: _flat_noise(stacks[g], name) for g in groups} for name in FLAT_GEOMETRIES},
    )
    return with_chosen_penalty(untuned, [part(replicates + i) for i in range(trials)], rule)


def _groups(sizes: Sizes, count: int) -> Groups:
    """The runs in each coupling group, from either form of `sizes`."""
    if isinstance(sizes, Mapping):
        groups = checks.group_sizes(sizes, "sizes", 1)
    else:
        totals = [checks.integer(n, "each of sizes", 1) for n in np.atleast_1d(sizes)]
        if min(totals) < totals[0]:
            raise ValueError(
                f"sizes {tuple(totals)} are probably swapped: the fine model's comes first."
            )
        groups = nested_groups(totals)
    if 1 + max(map(max, groups)) != count:
        raise ValueError(f"sizes must cover the {count} levels of the pilot.")
    return groups


def _modelled_groups(groups: Groups, levels: int, fix_coarse: bool) -> list[tuple[int, ...]]:
    """The groups that the noise model covers.

    With the coarse levels fixed, a group without level 0 adds only a constant. Such groups are left
    out, unless one is a level's only data.
    """
    coupled = [group for group in groups if 0 in group]
    covers_all_levels = len(set().union(*coupled)) == levels
    return coupled if fix_coarse and covers_all_levels else list(groups)


def _check_memory(d: int, groups: Groups, replicates: int) -> None:
    """Refuse a calibration whose resamples would not fit in memory."""
    matrices = sum(map(len, groups))
    check_memory(
        _COPIES * 8 * replicates * matrices * d * d,
        f"Holding {replicates:,} resamples of {matrices} matrices of size {d} x {d}",
        "Use mrmf.estimate(hi, lo) without a calibration, or pass fewer replicates.",
    )
    for group, count in groups.items():
        check_memory(
            2 * 8 * count * (len(group) * d + 1),  # the rows and their positions, and a copy
            f"Resampling {count:,} runs of the levels {group}",
            "Use mrmf.estimate(hi, lo) without a calibration, or calibrate for fewer runs.",
        )


def _check_counts(design: Design, groups: Groups, order: int) -> None:
    """Refuse sizes or a pilot that are too small, and warn of a pilot that is barely enough.

    `order` is that of the largest block of Gamma.
    """
    for group, count in groups.items():
        if count <= design.d:
            raise ValueError(
                f"sizes leaves {count} runs in the group of levels {group}, but a calibration "
                f"needs more than the {design.d} outputs. Use mrmf.estimate without one: it "
                "handles few runs."
            )
        available = design.having(*group).size
        if available < 2 * (count if 0 in group else design.d + 1):
            raise ValueError(
                f"The pilot has {available} runs of levels {group}, too few to resample {count} "
                "from. Use mrmf.estimate without a calibration: it needs no pilot."
            )
        if 0 in group and available < max(5 * count, 2 * order):
            warn(
                f"The pilot has {available} runs of levels {group}; a trustworthy noise model "
                f"needs about {max(5 * count, 2 * order)}. mrmf.estimate on the pilot runs "
                "themselves is likely better."
            )
    for level in design.levels:
        checks.positive_definite(design.moments(level)[1], f"The pilot covariance of level {level}")


def _resample(
    design: Design, group: tuple[int, ...], size: int, count: int, rng: np.random.Generator
) -> dict[int, np.ndarray]:
    """For each level of a group, `count` sample covariances of `size` random pilot rows.

    Rows repeat within a sample only if the pilot has too few.
    """
    shared = design.having(*group)
    rows = np.array([shared.rows(level) for level in group])
    available, result = rows.shape[1], np.empty((len(group), count, design.d, design.d))
    repeat = size > max(available / 2, 4 * design.d)
    for i in range(count):
        chosen = rows[:, rng.choice(available, size, replace=repeat)]
        chosen -= chosen.mean(axis=1, keepdims=True)
        result[:, i] = chosen.swapaxes(1, 2) @ chosen / (size - 1)
    if not checks.is_positive_definite(result):
        raise ValueError(
            f"Some resamples of {size} pilot runs of levels {group} have a singular covariance: "
            "the runs repeat, or an output rarely varies. Use larger sizes, or estimate without a "
            "calibration."
        )
    return dict(zip(group, result, strict=True))


def _flat_noise(stacks: Mapping[int, np.ndarray], geometry: str) -> np.ndarray:
    """The covariance of one group's resampled matrices, as vectors of a flat geometry."""
    vectors = np.hstack([FLAT_GEOMETRIES[geometry].to_vector(stack) for stack in stacks.values()])
    return np.atleast_2d(np.cov(vectors, rowvar=False))
