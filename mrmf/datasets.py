"""Example problems whose models take standard normal inputs, for demonstrations and tests."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from ._base import checks
from ._base.checks import Seed
from ._regression import NoiseModel, Regression

__all__ = ["Example", "gaussian", "heat", "plume", "regressions"]

_SENSORS = np.arange(1, 11) / 11  # their places along the rod
_QUADRATURE_NODES = 16  # for each of the heat model's four inputs
_SOURCES = np.array([[0.3, 0.3], [0.45, 0.7], [0.72, 0.42]])  # where each puff is expected
# The standard deviations of a puff's bump, of its centre and of the logarithm of its mass.
_WIDTH, _DRIFT, _RELEASE = 0.11, 0.08, 0.3
_SMEARING = 0.05  # the variance that upwind differences add, over the cell size
# The settings of `regressions`.
_NOISE = 0.7  # the variance of the coarse model's noise
_FURTHER = 20  # the further coarse runs for each fine one
_PENALTY = {0: 0.1, 1: 100}  # the weight of each level's penalty


@dataclass(frozen=True)
class Example:
    """A hierarchy of models, and the moments of the finest. Get one from a function below.

    Attributes
    ----------
    models : tuple of callables
        The finest first. Each maps ``(N, p)`` inputs to N runs: ``(N, d)``, or a stack of fields.
    costs : tuple of float
        The cost of one run of each model, in fine runs.
    parameters : int
        The number p of inputs.
    """

    models: tuple[Callable[[np.ndarray], np.ndarray], ...]
    costs: tuple[float, ...]
    parameters: int
    _find_mean: Callable[[], np.ndarray]
    _find_covariance: Callable[[], np.ndarray]

    @property
    def mean(self) -> np.ndarray:
        """The true mean of the finest model, shaped like one run."""
        return self._find_mean().copy()

    @property
    def covariance(self) -> np.ndarray:
        """The true covariance of the finest model, shape ``(d, d)``; a field is in C order."""
        return self._find_covariance().copy()

    def inputs(self, runs: int, rng: Seed = None) -> np.ndarray:
        """Draw inputs of shape ``(runs, p)``. With one seed, a longer draw extends a shorter.

        Examples
        --------
        >>> import mrmf
        >>> mrmf.datasets.heat().inputs(100, rng=0).shape
        (100, 4)
        """
        shape = (checks.integer(runs, "runs", 0), self.parameters)
        return np.random.default_rng(rng).standard_normal(shape)

    def draw(self, sizes: Sequence[int], rng: Seed = None) -> tuple[np.ndarray, ...]:
        """Run model ``l`` on the first ``sizes[l]`` of one set of inputs, for `mrmf.estimate`.

        Examples
        --------
        >>> import mrmf
        >>> [rows.shape for rows in mrmf.datasets.heat().draw((10, 200), rng=0)]
        [(10, 10), (200, 10)]
        """
        if len(sizes) != len(self.models):
            raise ValueError(f"sizes must give one size for each of the {len(self.models)} models.")
        inputs = self.inputs(max(sizes), rng)
        return tuple(model(inputs[:size]) for model, size in zip(self.models, sizes, strict=True))


def gaussian(
    d: int = 4,
    noise: float | Sequence[float] = 0.7,
    rng: Seed = 0,
) -> Example:
    r"""The paper's Gaussian example: each coarse model is the fine one plus independent noise.

    The fine covariance is $A^T A$, where $A$ has standard normal entries. The coarse models cost
    1/100, 1/1,000, ... of the fine one.

    Parameters
    ----------
    d : int, default 4
        The number of outputs.
    noise : float or sequence of float, default 0.7
        The noise variance of each coarse model.
    rng : int or Generator, default 0
        Draws $A$.

    Returns
    -------
    Example

    References
    ----------
    Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via Regression on
    the Manifold of Symmetric Positive Definite Matrices", section 6.1.

    Examples
    --------
    >>> import mrmf
    >>> example = mrmf.datasets.gaussian(d=2, noise=[0.1, 0.5])
    >>> [rows.shape for rows in example.draw((10, 50, 400), rng=0)]
    [(10, 2), (50, 2), (400, 2)]
    """
    d = checks.integer(d, "d", 1)
    variances = [checks.number(variance, "noise", 0) for variance in np.atleast_1d(noise)]
    factor = np.random.default_rng(rng).standard_normal((d, d))
    models = tuple(
        partial(_noisy, factor=factor, level=level, deviation=variance**0.5)
        for level, variance in enumerate([0.0, *variances])
    )
    costs = (1.0, *(10.0 ** -(level + 2) for level in range(len(variances))))
    return Example(
        models, costs, d * len(models), partial(np.zeros, d), partial(np.matmul, factor.T, factor)
    )


def regressions(
    count: int, d: int = 4, runs: int = 20, condition: float | None = None, rng: Seed = None
) -> list[Regression]:
    """Draws of the paper's regression on three matrices, to `race` solvers on.

    Each has the covariances of a fine and a coarse `gaussian` model on the same runs, and that of
    20 times as many further coarse runs. The fine level is pulled toward the identity with the
    weight 0.1, and the coarse one toward its further covariance with the weight 100.

    Parameters
    ----------
    count : int
    d : int, default 4
        The number of outputs.
    runs : int, default 20
        The coupled runs, which must be more than `d`. Under five for each output is hard.
    condition : float, optional
        The condition number of the fine covariance, whose largest eigenvalue stays as it is.
    rng : int or Generator, optional
        Draws the runs.

    Returns
    -------
    list of Regression

    Examples
    --------
    >>> import mrmf
    >>> mrmf.solve(mrmf.datasets.regressions(2, rng=0)[1]).converged
    True
    """
    truth, generator = gaussian(d).covariance, np.random.default_rng(rng)
    runs = checks.integer(runs, "runs", d + 1)
    if condition is not None:
        values, vectors = np.linalg.eigh(truth)
        least = values[-1] / checks.number(condition, "condition", 1, 1e12)
        truth = vectors[:, ::-1] * np.geomspace(values[-1], least, d) @ vectors[:, ::-1].T
    joint = np.block([[truth, truth], [truth, truth + _NOISE * np.eye(d)]])
    noise = NoiseModel.from_covariance(joint, {(0, 1): runs, (1,): _FURTHER * runs})

    factor, problems = np.linalg.cholesky(truth), []
    for _ in range(checks.integer(count, "count", 0)):
        hi = generator.standard_normal(((1 + _FURTHER) * runs, d)) @ factor.T
        lo = hi + _NOISE**0.5 * generator.standard_normal(hi.shape)
        fine, coarse, more = (np.atleast_2d(np.cov(x.T)) for x in (hi[:runs], lo[:runs], lo[runs:]))
        groups = [{0: fine, 1: coarse}, {1: more}]
        problems.append(Regression(groups, noise, penalty=_PENALTY, reference={1: more}))
    return problems


def heat(cells: Sequence[int] = (1024, 16)) -> Example:
    r"""Temperatures at ten evenly spaced sensors in a rod of random conductivity.

    $-(\kappa u')' = 1$ on $(0, 1)$, $u(0) = 0$, $u(1) = 1$, and
    $\log \kappa = \sum_{k=1}^4 z_k \sin 2 \pi k x$. The outputs are heavy-tailed and strongly
    correlated. The true moments come from Gauss-Hermite quadrature.

    Parameters
    ----------
    cells : sequence of int, default (1024, 16)
        The number of cells of each model, the finest first. Cost is proportional to it.

    Returns
    -------
    Example

    Examples
    --------
    >>> import mrmf
    >>> mrmf.datasets.heat(cells=(64, 16)).costs
    (1.0, 0.25)
    """
    counts = [checks.integer(count, "cells", 2) for count in cells]
    models = tuple(partial(_temperatures, cells=count) for count in counts)
    costs = tuple(count / counts[0] for count in counts)
    return Example(models, costs, 4, *(partial(_heat_moment, counts[0], i) for i in (0, 1)))


def plume(cells: Sequence[int] = (32, 8)) -> Example:
    """A field on two grids: the concentration of three puffs of pollutant in the unit square.

    Each puff is a Gaussian bump with a random centre and a log-normal mass, so the field is a
    nonlinear function of nine inputs. A grid smears the puffs as upwind differences would, the more
    so the coarser it is. The true moments have a closed form.

    Parameters
    ----------
    cells : sequence of int, default (32, 8)
        The cells along a side for each model, the finest first. A run has shape ``(cells, cells)``,
        and its cost is proportional to the cube.

    Returns
    -------
    Example

    Examples
    --------
    >>> import mrmf
    >>> [runs.shape for runs in mrmf.datasets.plume().draw((10, 200), rng=0)]
    [(10, 32, 32), (200, 8, 8)]
    """
    counts = [checks.integer(count, "cells", 2) for count in cells]
    models = tuple(partial(_concentrations, cells=count) for count in counts)
    costs = tuple((count / counts[0]) ** 3 for count in counts)
    moments = (partial(find, counts[0]) for find in (_plume_mean, _plume_covariance))
    return Example(models, costs, 3 * len(_SOURCES), *moments)


def _noisy(inputs: np.ndarray, factor: np.ndarray, level: int, deviation: float) -> np.ndarray:
    """The runs of one `gaussian` model: the fine outputs, plus that level's noise."""
    d = len(factor)
    return inputs[:, :d] @ factor + deviation * inputs[:, level * d : (level + 1) * d]


def _temperatures(inputs: np.ndarray, cells: int) -> np.ndarray:
    """The runs of the `heat` model: the temperatures at the sensors, on this many cells.

    The finite differences are solved exactly. The flux is c - x, so u is a sum of (c - x) / kappa,
    and u(1) = 1 gives c.
    """
    x = (np.arange(cells) + 0.5) / cells
    modes = np.sin(2 * np.pi * np.arange(1, 5)[:, None] * x)
    # The length of each cell that lies before each sensor, and before the end of the rod.
    reach = np.clip(np.append(_SENSORS, 1) * cells - np.arange(cells)[:, None], 0, 1) / cells
    kernel = np.hstack([reach, x[:, None] * reach])
    chunks = np.array_split(inputs, 1 + len(inputs) * cells // 2**18)
    # The integrals of 1 / kappa and of x / kappa, up to each of those places.
    plain, first = np.hsplit(np.concatenate([np.exp(-z @ modes) @ kernel for z in chunks]), 2)
    return (plain * (1 + first[:, -1:]) / plain[:, -1:] - first)[:, :-1]


def _heat_moment(cells: int, index: int) -> np.ndarray:
    return _heat_moments(cells)[index]


@lru_cache(maxsize=8)
def _heat_moments(cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the `heat` model, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
    grid = np.indices((_QUADRATURE_NODES,) * 4).reshape(4, -1).T
    outputs, shares = _temperatures(nodes[grid], cells), weights[grid].prod(axis=1)
    return np.average(outputs, axis=0, weights=shares), np.cov(outputs.T, aweights=shares, ddof=0)


def _grid(cells: int) -> tuple[np.ndarray, float]:
    """The centres of the cells along a side, and the variance of a puff on that grid."""
    return (np.arange(cells) + 0.5) / cells, _WIDTH**2 + _SMEARING / cells


def _normal(offsets: np.ndarray, variance: float) -> np.ndarray:
    """The density of a centred Gaussian with this variance."""
    return np.exp(-0.5 * offsets**2 / variance) / np.sqrt(2 * np.pi * variance)


def _concentrations(inputs: np.ndarray, cells: int) -> np.ndarray:
    """The runs of the `plume` model: the sum of the puffs on a grid of this side."""
    (x, variance), z = _grid(cells), inputs.reshape(len(inputs), len(_SOURCES), 3)
    profiles = _normal(x - (_SOURCES + _DRIFT * z[:, :, :2])[..., None], variance)
    masses = np.exp(_RELEASE * z[:, :, 2:] - _RELEASE**2 / 2)
    return (masses * profiles[:, :, 0]).swapaxes(1, 2) @ profiles[:, :, 1]


def _mean_puffs(cells: int) -> np.ndarray:
    """The mean field of each puff, which is a Gaussian bump widened by its centre's drift."""
    x, variance = _grid(cells)
    profiles = _normal(x - _SOURCES[..., None], variance + _DRIFT**2)
    return profiles[:, 0, :, None] * profiles[:, 1, None, :]


def _plume_mean(cells: int) -> np.ndarray:
    return _mean_puffs(cells).sum(axis=0)


def _plume_covariance(cells: int) -> np.ndarray:
    """The covariance of the `plume` model's flattened field, in closed form.

    The puffs are independent, and each is a product of one profile along each side.
    """
    (x, variance), means = _grid(cells), _mean_puffs(cells).reshape(len(_SOURCES), -1)
    middles = (x + x[:, None]) / 2 - _SOURCES[..., None, None]
    products = _normal(x - x[:, None], 2 * variance) * _normal(middles, variance / 2 + _DRIFT**2)
    return np.exp(_RELEASE**2) * sum(np.kron(*pair) for pair in products) - means.T @ means
