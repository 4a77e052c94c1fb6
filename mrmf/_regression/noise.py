"""The noise model of a regression: the covariance, Gamma, of its residuals."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from .._base import checks
from .._base.labels import Names, in_one_order, joint_in_one_order
from .._base.linalg import congruence, congruence_matrix, factor_pair, transpose, triangle, vec
from .._base.messages import warn
from .gamma import AmbientGamma, DenseGamma, Gamma, GaussianGamma, wishart_block
from .geometry import AFFINE, GEOMETRIES, Geometry

# Gamma, its inverse and the preconditioner all have this order squared: 0.3 GB each at the limit.
_LARGEST_ORDER = 6000
_BATCH = 500  # replicates whose logarithms are taken at once, which bounds the memory
_SINGULAR = 1e-11  # rounding could make so small an eigenvalue, in a block whose mean one is 1


class Noise:
    """The public handle of a Gamma, such as the default estimator's `fit.regression.noise`."""

    def __init__(self, gamma: Gamma, names: Names | None = None) -> None:
        self._core, self.levels, self.dimension = gamma, gamma.levels, gamma.dimension
        self.geometry, self.names = gamma.geometry, names

    def __repr__(self) -> str:
        return (
            f"<pilot-free noise model: d = {self.dimension}, groups of levels {list(self.levels)}>"
        )


class NoiseModel(Noise):
    r"""The paper's noise operator $\Gamma_{S,I}$, with one block for each coupling group.

    Build one with `NoiseModel.from_replicates` or `NoiseModel.from_covariance`.

    Attributes
    ----------
    levels : tuple of tuple of int
        The levels of each group.
    dimension : int
        The size d of the matrices.
    geometry : str
        That of the logarithms, and so of any `Regression` with this noise.
    means : tuple of ndarray
        For each level, the point at which the logarithms were taken.
    names : tuple or None
        The labels of the outputs, if the matrices had any. A `Regression` takes their order.
    shrinkage : tuple of float
        The shrinkage applied to each group's block.
    """

    _core: AmbientGamma

    def __init__(
        self,
        _gamma: AmbientGamma | None = None,
        _shrinkage: Sequence[float] = (),
        _names: Names | None = None,
    ) -> None:
        if not isinstance(_gamma, AmbientGamma):
            raise TypeError("Build a NoiseModel with from_replicates or from_covariance.")
        super().__init__(_gamma, _names)
        self.means, self.shrinkage = tuple(_gamma.means), tuple(map(float, _shrinkage))

    @classmethod
    def from_replicates(
        cls,
        groups: Sequence[Mapping[int, ArrayLike]],
        means: Mapping[int, ArrayLike] | None = None,
        *,
        shrinkage: float | None = None,
        geometry: str = AFFINE,
    ) -> "NoiseModel":
        r"""Estimate $\Gamma = E[\log_\Sigma S \otimes \log_\Sigma S]$ from replicates of the data.

        Parameters
        ----------
        groups : sequence of dict
            For each coupling group, ``{level: stack}``. A stack has shape ``(R, d, d)``, and
            equal positions within a group are one joint draw.
        means : dict, optional
            ``{level: Sigma}``. A level left out gets the Fréchet mean of all its replicates.
        shrinkage : float, optional
            From 0 to 1: the weight of a target in which each matrix has independent, isotropic
            noise. By default there is none, unless a block cannot be inverted without it.
        geometry : str, default "affine-invariant"
            Or "bures-wasserstein", where $\log_\Sigma S = (\Sigma S)^{1/2} + (S \Sigma)^{1/2} -
            2 \Sigma$. That one depends on the units, so give the outputs a common one. The flat
            geometries have closed forms: see the "blue" methods of `estimate`.

        Returns
        -------
        NoiseModel

        Raises
        ------
        ValueError
            For bad input, or if the number of data matrices times d(d+1)/2 exceeds 6,000.

        Warns
        -----
        MRMFWarning
            If a block had to be shrunk.

        References
        ----------
        Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via
        Regression on the Manifold of Symmetric Positive Definite Matrices", equations (3.3) and
        (3.4).

        Examples
        --------
        >>> import numpy as np
        >>> import mrmf
        >>> rows = np.random.default_rng(0).standard_normal((200, 10, 2))
        >>> mrmf.NoiseModel.from_replicates([{0: [np.cov(run.T) for run in rows]}])
        <NoiseModel: d = 2, groups of levels [(0,)]>
        """
        checks.choice(geometry, "geometry", GEOMETRIES)
        levels, space = checks.group_levels(groups, "groups"), GEOMETRIES[geometry]
        data, names = in_one_order(checks.named_data(groups))
        shape = np.shape(next(iter(data.values())))
        if len(shape) != 3:
            raise ValueError(
                f"{checks.datum_name(0, levels[0][0])} has shape {shape}, but replicates are a "
                "stack of shape (R, d, d). For one output, reshape the variances to (R, 1, 1)."
            )
        d = shape[-1]
        check_size(d, sum(map(len, levels)))
        if shrinkage is not None:
            shrinkage = checks.number(shrinkage, "shrinkage", 0, 1)
        stacks = [_checked_stacks(data, index, group, d) for index, group in enumerate(levels)]
        _check_condition(stacks, geometry)
        count = 1 + max(map(max, levels))
        named = {f"means[{i}]": mean for i, mean in checks.by_level(means, "means", count).items()}
        given, names = in_one_order(named, names)
        centres = np.array([_centre(level, given, stacks, d, space) for level in range(count)])
        blocks, shrinkages = [], []
        for index, group in enumerate(stacks):
            logs = [_whitened_logs(centres[level], group[level], space) for level in levels[index]]
            block, used = _invertible_moment(np.stack(logs, axis=1), shrinkage, index)
            blocks.append(block)
            shrinkages.append(used)
        return cls(DenseGamma(levels, centres, blocks, geometry), shrinkages, names)

    @classmethod
    def from_covariance(
        cls, joint: ArrayLike, sizes: Mapping[tuple[int, ...], int]
    ) -> "NoiseModel":
        r"""The noise model in closed form, for sample covariances of Gaussian runs.

        To first order $\log_\Sigma S = S - \Sigma$. With n runs, the covariance of $S_a$ and
        $S_b$ is $2 / (n - 1)$ times the symmetric Kronecker square of the cross-covariance of the
        levels a and b. That understates the noise with heavy tails, or few runs for each output.

        Parameters
        ----------
        joint : array_like, shape (levels * d, levels * d)
            The covariance of all the levels' outputs side by side, the finest first, such as
            ``np.cov(np.hstack([hi, lo]).T)`` of a pilot.
        sizes : dict
            The runs of each coupling group, in the order of the regression's groups, such as
            ``{(0, 1): 15, (1,): 497}``.

        Returns
        -------
        NoiseModel
            If no group has more than two levels, $\Gamma$ is never formed, and d has no limit.

        Raises
        ------
        ValueError
            For bad input, such as a level that another determines exactly.

        Examples
        --------
        >>> import mrmf
        >>> noise = mrmf.NoiseModel.from_covariance([[1, 0.5], [0.5, 1]], {(0, 1): 21, (1,): 400})
        >>> noise.matrix(0)
        array([[0.1  , 0.025],
               [0.025, 0.1  ]])
        """
        groups = checks.group_sizes(sizes, "sizes", 2)
        blocks, names = _joint_blocks(joint, groups)
        means = np.einsum("aaij->aij", blocks)
        whiteners = factor_pair(means)[1]
        cross, levels = whiteners[:, None] @ blocks @ transpose(whiteners), tuple(groups)
        gamma: AmbientGamma
        if max(map(len, levels)) <= 2:
            gamma = GaussianGamma(levels, means, cross, list(groups.values()))
        else:
            check_size(means.shape[-1], sum(map(len, levels)))
            by_group = [wishart_block(cross, group, runs) for group, runs in groups.items()]
            gamma = DenseGamma(levels, means, by_group)
        return cls(gamma, [0] * len(levels), names)

    def matrix(self, group: int) -> np.ndarray:
        """One group's block of Gamma.

        Parameters
        ----------
        group : int
            The position of the group.

        Returns
        -------
        ndarray, shape (kq, kq)
            For a group of k levels. It acts on their logarithms, each as `mrmf.spd.vectorize`
            gives it, joined in order of level.

        Examples
        --------
        >>> import numpy as np
        >>> import mrmf
        >>> replicates = np.exp([-0.2, 0.2]).reshape(2, 1, 1)
        >>> noise = mrmf.NoiseModel.from_replicates([{0: replicates}])
        >>> noise.matrix(0)
        array([[0.04]])
        """
        check_size(self.dimension, len(self.levels[group]))
        factors = np.linalg.cholesky(np.array([self.means[level] for level in self.levels[group]]))
        return congruence(block_diag(*congruence_matrix(factors)), self._core.block(group))

    def __repr__(self) -> str:
        groups = f"groups of levels {list(self.levels)}"
        return f"<NoiseModel: d = {self.dimension}, {groups}{unusual_geometry(self)}>"


def unusual_geometry(noise: Noise) -> str:
    """The words that name the geometry in a repr, or none for the affine-invariant one."""
    return f", {noise.geometry} geometry" * (noise.geometry != AFFINE)


def check_size(d: int, matrices: int) -> None:
    """Refuse a dense noise model that is too large, before anything is allocated."""
    order = matrices * triangle(d)
    if order > _LARGEST_ORDER:
        raise ValueError(
            f"A dense noise model for {matrices} matrices of size {d} x {d} has order {order:,} "
            f"and needs {8 * order**2 / 1e9:,.1f} GB of memory a copy. The limit is order "
            f"{_LARGEST_ORDER:,} (0.3 GB). Use mrmf.estimate(hi, lo) without a calibration, "
            "mrmf.combine, or NoiseModel.from_covariance with at most two levels in a group."
        )


def _joint_blocks(
    joint: ArrayLike, groups: Collection[tuple[int, ...]]
) -> tuple[np.ndarray, Names | None]:
    """The covariance of each pair of levels, shape (levels, levels, d, d), and any names."""
    count = 1 + max(map(max, groups))
    joint, names = joint_in_one_order(joint, count)
    matrix = checks.symmetric(joint, "joint", ndim=2)
    d, rest = divmod(len(matrix), count)
    if rest:
        raise ValueError(
            f"joint has shape {matrix.shape}, but sizes has {count} levels. It needs the same "
            "outputs for each, side by side."
        )
    for group in groups:
        outputs = np.arange(len(matrix)).reshape(count, d)[list(group)].ravel()
        if not checks.is_clearly_definite(matrix[np.ix_(outputs, outputs)], checks.rounding(joint)):
            raise ValueError(
                f"joint is not positive definite for the levels {group}, so Gamma has no inverse. "
                f"{checks.DEFINITE_CURE}"
            )
    return matrix.reshape(count, d, count, d).swapaxes(1, 2), names


def _checked_stacks(
    data: Mapping[str, ArrayLike], index: int, levels: Sequence[int], d: int
) -> dict[int, np.ndarray]:
    """One group's replicates by level, once they are seen to be SPD and equal in number."""
    stacks = {}
    for level in levels:
        name = checks.datum_name(index, level)
        stacks[level] = checks.positive_definite(data[name], name, ndim=3, d=d)
    counts = {level: len(stack) for level, stack in stacks.items()}
    if len(set(counts.values())) > 1 or min(counts.values()) < 2:
        raise ValueError(
            f"groups[{index}] has {counts} replicates by level. The levels of group {index} are "
            "drawn together, so they need equal numbers, and at least 2."
        )
    return stacks


def _check_condition(stacks: Sequence[Mapping[int, np.ndarray]], geometry: str) -> None:
    """Refuse replicates that are too ill-conditioned for the geometry's rounding errors."""
    condition = max(np.linalg.cond(s.mean(axis=0)) for group in stacks for s in group.values())
    if condition > GEOMETRIES[geometry].condition_limit:
        raise ValueError(
            f"The replicates have a condition number of {condition:.0e}, too large for the "
            f"{geometry} geometry. Give the outputs a common scale, or use the {AFFINE} "
            "geometry, which ignores units."
        )


def _centre(
    level: int,
    given: Mapping[str, ArrayLike],
    stacks: Sequence[Mapping[int, np.ndarray]],
    d: int,
    space: Geometry,
) -> np.ndarray:
    """The base of a level's logarithms: the mean that was given, or that of its replicates."""
    if (name := f"means[{level}]") in given:
        return checks.positive_definite(given[name], name, ndim=2, d=d)
    return space.mean(np.concatenate([group[level] for group in stacks if level in group]))


def _whitened_logs(centre: np.ndarray, stack: np.ndarray, space: Geometry) -> np.ndarray:
    """The logarithm of each replicate at the centre, whitened by the centre, as a vector."""
    whitener, batches = factor_pair(centre)[1], np.split(stack, range(_BATCH, len(stack), _BATCH))
    return np.vstack([vec(congruence(whitener, space.log(centre, batch))) for batch in batches])


def _invertible_moment(
    logs: np.ndarray, shrinkage: float | None, group: int
) -> tuple[np.ndarray, float]:
    """One group's block of Gamma, and the shrinkage that it was given.

    The block is the second moment of `logs`, of shape (replicates, levels, q). It is shrunk as
    asked, or by Ledoit and Wolf's rule if it would then have no inverse.
    """
    count, _, q = logs.shape
    variances = np.repeat(np.mean(logs**2, axis=(0, 2)), q)
    if variances.min() < 1e-24:
        raise ValueError(f"groups[{group}] has a level whose replicates all equal their mean.")
    rows = logs.reshape(count, -1) / np.sqrt(variances)
    order = rows.shape[1]
    moment = rows.T @ rows / count
    used = shrinkage or 0.0
    least_eigenvalue = (1 - used) * np.linalg.eigvalsh(moment)[0] + used
    if least_eigenvalue < _SINGULAR or (count <= order and not used):
        used = _ledoit_wolf_shrinkage(rows, moment)
        if count <= order:
            cause = f"has too few replicates ({count}) to invert its block of order {order}"
        else:
            cause = "has replicates that depend exactly on each other, so its block is singular"
        warn(
            f"groups[{group}] {cause}; it was shrunk by {used:.2g}. Give more replicates, or set "
            "shrinkage."
        )
    moment = (1 - used) * moment + used * np.eye(order)
    return moment * np.sqrt(np.outer(variances, variances)), used


def _ledoit_wolf_shrinkage(rows: np.ndarray, moment: np.ndarray) -> float:
    """Ledoit and Wolf's weight for the identity, kept large enough to give an inverse.

    It is the sampling variance of the rows' `moment`, over its squared distance from the identity.
    """
    variance = (np.mean(np.sum(rows**2, axis=1) ** 2) - np.sum(moment**2)) / len(rows)
    gap = max(np.sum((moment - np.eye(len(moment))) ** 2), 1e-12)
    return float(np.clip(variance / gap, 1e-3, 1))
