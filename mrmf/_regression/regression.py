"""The public `Regression`, which checks a user's matrices and poses their cost."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pymanopt
from numpy.typing import ArrayLike

from .._base import checks
from .._base.handles import core
from .._base.labels import in_one_order
from .affine import AffineObjective, AnalyticObjective
from .cost import Cost
from .geometry import AFFINE
from .noise import Noise, unusual_geometry
from .objective import ExtraCost, Objective
from .plain import PlainObjective
from .problem import RegressionProblem
from .terms import Terms


class Regression:
    r"""Regression of SPD data on one SPD matrix per level.

    The cost is $\langle \log_\Sigma S, \Gamma^{-1} \log_\Sigma S \rangle
    + \sum_l \lambda_l \operatorname{dist}^2(\Sigma_l, R_l)$, with no factor of one half. The
    logarithm and the distance are those of the noise model's geometry.

    Parameters
    ----------
    groups : sequence of dict
        For each coupling group, ``{level: S}``. Level 0 is the high-fidelity model.
    noise : NoiseModel
        For the same groups, in the same order.
    penalty : dict, optional
        ``{level: lambda}``. By default no level is penalised. A free level with no penalty can
        collapse toward a singular matrix.
    reference : dict, optional
        ``{level: R}``. The default, the identity, depends on the units of the outputs.
    fixed : dict, optional
        ``{level: Sigma}``, for levels that are held and not estimated.
    extra_cost : callable, optional
        A further term. It takes a list with one matrix per level, is written in ``autograd.numpy``
        and returns a number.
    derivatives : str, optional
        By default "analytic", or "autograd" when there is an `extra_cost` or the geometry is not
        the affine-invariant one.

    Attributes
    ----------
    groups, noise, penalty, reference, fixed
        The arguments, checked and copied. Make a new `Regression` to change one.
    names : tuple or None
        The order of the outputs, if any matrix had labels. Labelled matrices are matched by them.

    Notes
    -----
    **Fixed levels.** Fixing the coarse level makes the solve much faster if there are many outputs
    and fewer than about five runs for each.

    **An extra cost.** If autograd cannot differentiate `extra_cost` twice, it is refused at once.
    The error bars treat an extra cost as a prior, just as they treat a penalty.

    **Checking a gradient.** pymanopt 2.2's ``check_gradient`` crashes on recent NumPy, for any
    manifold. Compare with a regression that has ``derivatives="autograd"`` instead.

    References
    ----------
    Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via Regression on
    the Manifold of Symmetric Positive Definite Matrices", equation (5.2).

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> replicates = np.exp([-0.2, 0.2]).reshape(2, 1, 1)
    >>> noise = mrmf.NoiseModel.from_replicates([{0: replicates}])
    >>> regression = mrmf.Regression([{0: [[2.0]]}], noise)
    >>> mrmf.solve(regression).covariance
    array([[2.]])
    """

    def __init__(
        self,
        groups: Sequence[Mapping[int, ArrayLike]],
        noise: Noise,
        *,
        penalty: Mapping[int, float] | None = None,
        reference: Mapping[int, ArrayLike] | None = None,
        fixed: Mapping[int, ArrayLike] | None = None,
        extra_cost: ExtraCost | None = None,
        derivatives: str | None = None,
    ) -> None:
        levels = checks.group_levels(groups, "groups")
        _check_noise(levels, noise)
        d, count = noise.dimension, 1 + max(map(max, levels))

        references = checks.by_level(reference, "reference", count)
        held = checks.by_level(fixed, "fixed", count)
        named = checks.named_data(groups)
        for name, given in (("reference", references), ("fixed", held)):
            named |= {f"{name}[{level}] (level {level})": given[level] for level in given}
        named, self.names = in_one_order(named, noise.names)
        matrices = iter(checks.named_matrices(named, d))

        self.noise = noise
        self.groups = tuple({level: next(matrices) for level in group} for group in levels)
        self.penalty = {
            level: checks.number(weight, f"penalty[{level}] (level {level})", 0)
            for level, weight in checks.by_level(penalty, "penalty", count).items()
        }
        self.reference = {level: np.eye(d) for level in self.penalty}
        self.reference |= {level: next(matrices) for level in references}
        self.fixed = {level: next(matrices) for level in held}
        if len(self.fixed) == count:
            raise ValueError("fixed holds every level, so there is nothing to estimate. Free one.")

        terms = Terms(Cost(self.groups, core(noise), self.penalty, self.reference), self.fixed)
        self._core = _objective(terms, extra_cost, derivatives)
        if extra_cost is not None:
            self._check_extra(extra_cost)

    def cost(self, covariances: Sequence[ArrayLike]) -> float:
        """The whole cost at the given matrices, one per level, fixed levels included.

        Examples
        --------
        >>> import numpy as np
        >>> import mrmf
        >>> replicates = np.exp([-0.2, 0.2]).reshape(2, 1, 1)
        >>> noise = mrmf.NoiseModel.from_replicates([{0: replicates}])
        >>> regression = mrmf.Regression([{0: [[np.e]]}], noise, penalty={0: 3})
        >>> round(regression.cost([[[np.e]]]), 6)  # the penalty alone: 3 log(e)^2
        3.0
        """
        sigma, extra = dict(enumerate(self._checked(covariances))), self._core.extra
        cost = self._core.terms.cost
        total = float(cost.mahalanobis(sigma) + cost.penalty(sigma))
        return total + (0.0 if extra is None else float(extra(list(sigma.values()))))

    def mahalanobis(self, covariances: Sequence[ArrayLike]) -> float:
        """The squared Mahalanobis distance at the given matrices: the cost without penalties.

        Examples
        --------
        >>> import numpy as np
        >>> import mrmf
        >>> replicates = np.exp([-0.2, 0.2]).reshape(2, 1, 1)
        >>> noise = mrmf.NoiseModel.from_replicates([{0: replicates}])
        >>> regression = mrmf.Regression([{0: [[np.e]]}], noise)
        >>> round(regression.mahalanobis([[[1.0]]]), 6)  # log(e)^2 / 0.04
        25.0
        """
        sigma = dict(enumerate(self._checked(covariances)))
        return float(self._core.terms.cost.mahalanobis(sigma))

    @cached_property
    def problem(self) -> pymanopt.Problem:
        """The `pymanopt.Problem`, with gradient, Hessian and preconditioner, for any optimiser.

        A point is a stack with one whitened matrix for each free level, or a single matrix if one
        level is free. `pack` and `unpack` convert.
        """
        return RegressionProblem(self._core)

    @property
    def initial_point(self) -> np.ndarray:
        """A point of the manifold in the basin of the minimiser that lies near the data.

        The problem is linearised at each level's most precise datum, and the residual that this
        predicts for the datum is inverted exactly. It is whitened, and `unpack` gives its matrices.
        """
        return self._core.start()

    def pack(self, covariances: Sequence[ArrayLike]) -> np.ndarray:
        """The point of the manifold for one matrix per level; the inverse of `unpack`.

        Examples
        --------
        >>> import numpy as np
        >>> import mrmf
        >>> replicates = np.exp([-0.2, 0.2]).reshape(2, 1, 1)
        >>> noise = mrmf.NoiseModel.from_replicates([{0: replicates}])
        >>> mrmf.Regression([{0: [[4.0]]}], noise).pack([[[8.0]]])  # whitened by the datum
        array([[2.]])
        """
        return self._core.pack(self._checked(covariances)[self._core.terms.free])

    def unpack(self, point: ArrayLike) -> list[np.ndarray]:
        """One matrix per level, in the units of the data, for a point of the manifold.

        Examples
        --------
        >>> import numpy as np
        >>> import mrmf
        >>> replicates = np.exp([-0.2, 0.2]).reshape(2, 1, 1)
        >>> noise = mrmf.NoiseModel.from_replicates([{0: replicates}])
        >>> mrmf.Regression([{0: [[4.0]]}], noise).unpack([[2.0]])
        [array([[8.]])]
        """
        array, shape = np.asarray(point, dtype=float), self._core.manifold.shape
        if array.shape != shape:
            raise ValueError(f"point has shape {array.shape}, not the manifold's {shape}.")
        return self._core.unpack(array)

    def __repr__(self) -> str:
        return (
            f"<Regression: d = {self.noise.dimension}, groups of levels {list(self.noise.levels)}, "
            f"penalty {self.penalty}, fixed levels {list(self.fixed)}"
            f"{unusual_geometry(self.noise)}>"
        )

    def _check_extra(self, extra_cost: ExtraCost) -> None:
        """Refuse an extra cost that is not a number, or that autograd cannot differentiate."""
        start = self.initial_point
        checks.number(extra_cost(self.unpack(start)), "the value of extra_cost")
        try:
            self._core.hessian(start, start)
        except Exception as error:  # autograd fails in many ways, and most name no cause
            raise ValueError(
                f"autograd cannot differentiate extra_cost twice ({error!r}). Write it with "
                "autograd.numpy alone, and without float(), math, SciPy or assignment to entries."
            ) from error

    def _checked(self, covariances: Sequence[ArrayLike]) -> np.ndarray:
        """One SPD matrix for each level, as a checked stack in the order of `names`."""
        count = len(self._core.terms.free) + len(self.fixed)
        if len(covariances) != count or isinstance(covariances, Mapping):
            raise ValueError(f"covariances must be a list of {count} matrices, one per level.")
        named = {f"covariances[{i}] (level {i})": value for i, value in enumerate(covariances)}
        return checks.named_matrices(in_one_order(named, self.names)[0], self.noise.dimension)


def _check_noise(levels: tuple[tuple[int, ...], ...], noise: Noise) -> None:
    """Refuse a noise model that was made for other groups."""
    if not isinstance(noise, Noise):
        raise ValueError("noise must be a NoiseModel: see from_replicates and from_covariance.")
    if len(levels) != len(noise.levels):
        raise ValueError(
            f"groups has {len(levels)} groups, but noise was made for {len(noise.levels)}, with "
            f"levels {list(noise.levels)}. Give both the same groups in the same order."
        )
    for index, (given, expected) in enumerate(zip(levels, noise.levels, strict=True)):
        if given != expected:
            raise ValueError(
                f"groups[{index}] has levels {given}, but group {index} of noise has levels "
                f"{expected}. Give both the same groups in the same order."
            )


def _objective(terms: Terms, extra_cost: ExtraCost | None, derivatives: str | None) -> Objective:
    """The objective for the terms' geometry and for the derivatives that were asked for."""
    if derivatives is not None:
        checks.choice(derivatives, "derivatives", ("analytic", "autograd"))
    if extra_cost is not None and (derivatives == "analytic" or not callable(extra_cost)):
        raise ValueError("extra_cost must be a function, and needs derivatives='autograd'.")
    if terms.gamma.geometry == AFFINE:
        is_analytic = derivatives != "autograd" and extra_cost is None
        return AnalyticObjective(terms) if is_analytic else AffineObjective(terms, extra_cost)
    if derivatives == "analytic":
        raise ValueError(
            f"The {terms.gamma.geometry} geometry has no analytic derivatives. Leave derivatives "
            "out, and autograd supplies them."
        )
    return PlainObjective(terms, extra_cost)
