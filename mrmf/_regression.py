"""The regression problem, as a pymanopt `Problem`."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import autograd
import numpy as np
import pymanopt
from numpy.typing import ArrayLike

from . import _checks
from ._autodiff import ExtraCost, autograd_cost
from ._derivatives import Expansion
from ._linalg import symmetrize
from ._manifold import SPDProduct
from ._noise import Noise
from ._preconditioner import Preconditioner
from ._start import initial_point
from ._terms import Terms


class Regression:
    r"""Regression of SPD data on one SPD matrix a level.

    The cost is $\langle \log_\Sigma S, \Gamma^{-1} \log_\Sigma S \rangle
    + \sum_l \lambda_l d^2(\Sigma_l, R_l)$, with no factor of one half.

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
        A further term. It takes a list with one matrix a level, is written in ``autograd.numpy``
        and returns a number.
    derivatives : {"analytic", "autograd"}, optional
        By default "analytic", or "autograd" when there is an `extra_cost`.

    Attributes
    ----------
    groups, noise, penalty, reference, fixed
        The arguments, checked and copied. Make a new `Regression` to change one.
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
        levels = _checks.group_levels(groups, "groups")
        _check_noise(levels, noise)
        d, count = noise.dimension, 1 + max(map(max, levels))

        references = _checks.by_level(reference, "reference", count)
        held = _checks.by_level(fixed, "fixed", count)
        named = {
            f"groups[{i}][{level}] (group {i}, level {level})": groups[i][level]
            for i, group in enumerate(levels)
            for level in group
        }
        data_count = len(named)
        for name, given in (("reference", references), ("fixed", held)):
            named |= {f"{name}[{level}] (level {level})": given[level] for level in given}
        stack = _checks.named_matrices(named, d)
        matrices = iter(stack)

        self.noise = noise
        self.groups = tuple({level: next(matrices) for level in group} for group in levels)
        self.penalty = {
            level: _checks.number(weight, f"penalty[{level}] (level {level})", 0)
            for level, weight in _checks.by_level(penalty, "penalty", count).items()
        }
        self.reference = {level: np.eye(d) for level in self.penalty}
        self.reference |= {level: next(matrices) for level in references}
        self.fixed = {level: next(matrices) for level in held}
        if len(self.fixed) == count:
            raise ValueError("fixed holds every level, so there is nothing to estimate. Free one.")

        data = stack[:data_count]
        self._terms = Terms(data, noise, self.penalty, self.reference, self.fixed)
        self._manifold = SPDProduct(d, len(self._terms.free))
        self._extra = extra_cost
        self._autograd = _wants_autograd(derivatives, extra_cost)
        self._expansions: dict[bytes, Expansion] = {}
        self._preconditioner = Preconditioner(self._terms)
        if extra_cost is not None:
            _checks.number(extra_cost(self.unpack(self.initial_point)), "the value of extra_cost")

    def cost(self, covariances: Sequence[ArrayLike]) -> float:
        """The whole cost at the given matrices, one a level, fixed levels included."""
        matrices = self._checked(covariances)
        total = self._terms.mahalanobis(matrices)
        total += self._terms.penalty_cost(dict(enumerate(matrices)))
        return total + (0.0 if self._extra is None else float(self._extra(matrices)))

    def mahalanobis(self, covariances: Sequence[ArrayLike]) -> float:
        """The squared Mahalanobis distance at the given matrices: the cost without penalties."""
        return self._terms.mahalanobis(self._checked(covariances))

    @cached_property
    def problem(self) -> pymanopt.Problem:
        """The `pymanopt.Problem`, with gradient, Hessian and preconditioner, for any optimiser.

        A point is a stack with one whitened matrix for each free level, or a single matrix if one
        level is free. `pack` and `unpack` convert.
        """
        return self._problem(self._gradient)

    @property
    def initial_point(self) -> np.ndarray:
        """A point of the manifold in the basin of the minimiser that lies near the data.

        The problem is linearised at each level's most precise datum, and the residual that this
        predicts for the datum is inverted exactly.
        """
        return initial_point(self._terms).reshape(self._manifold.shape)

    def pack(self, covariances: Sequence[ArrayLike]) -> np.ndarray:
        """The point of the manifold for one matrix a level; the inverse of `unpack`."""
        return self._terms.pack(self._checked(covariances)).reshape(self._manifold.shape)

    def unpack(self, point: ArrayLike) -> list[np.ndarray]:
        """One matrix a level, in the units of the data, for a point of the manifold."""
        array = np.asarray(point, dtype=float)
        if array.shape != self._manifold.shape:
            raise ValueError(
                f"point has shape {array.shape}, not the manifold's {self._manifold.shape}."
            )
        return self._terms.unpack(self._stack(array))

    def __repr__(self) -> str:
        return (
            f"<Regression: d = {self.noise.dimension}, groups of levels {list(self.noise.levels)}, "
            f"penalty {self.penalty}, fixed levels {list(self.fixed)}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave the caches and closures behind when copied, or sent to another process."""
        state = {
            key: value for key, value in vars(self).items() if key not in ("problem", "_traced")
        }
        return {**state, "_expansions": {}, "_preconditioner": Preconditioner(self._terms)}

    def _checked(self, covariances: Sequence[ArrayLike]) -> list[np.ndarray]:
        if len(covariances) != self._terms.count or isinstance(covariances, Mapping):
            raise ValueError(
                f"covariances must be a list of {self._terms.count} matrices, one a level."
            )
        named = {f"covariances[{i}] (level {i})": value for i, value in enumerate(covariances)}
        return list(_checks.named_matrices(named, self.noise.dimension))

    def _problem(self, gradient: Callable[[np.ndarray], np.ndarray]) -> pymanopt.Problem:
        wrap = pymanopt.function.numpy(self._manifold)
        return pymanopt.Problem(
            self._manifold,
            wrap(self._cost),
            riemannian_gradient=wrap(gradient),
            riemannian_hessian=wrap(self._hessian),
            preconditioner=self._precondition,
        )

    def _stack(self, point: np.ndarray) -> np.ndarray:
        return point.reshape(-1, *point.shape[-2:])

    def _expansion(self, point: np.ndarray) -> Expansion:
        """Optimisers return to the current point after trying another, so two are kept."""
        key = point.tobytes()
        expansion = self._expansions.get(key)
        if expansion is None:
            expansion = Expansion(self._terms, self._stack(point).copy())
            self._expansions = dict([*list(self._expansions.items())[-1:], (key, expansion)])
        return expansion

    @cached_property
    def _traced(self) -> Callable[[Any], Any]:
        return autograd_cost(self._terms, self._extra)

    def _cost(self, point: np.ndarray) -> float:
        try:
            if self._autograd:
                return float(self._traced(self._stack(point)))
            return self._expansion(point).cost
        except (
            np.linalg.LinAlgError
        ):  # a trial step left the cone; this makes the optimiser retreat
            return np.inf

    def _gradient(self, point: np.ndarray) -> np.ndarray:
        if not self._autograd:
            return self._expansion(point).gradient.reshape(point.shape)
        euclidean = autograd.grad(self._traced)(self._stack(point)).reshape(point.shape)
        return symmetrize(point @ euclidean @ point)

    def _hessian(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        if not self._autograd:
            return self._expansion(point).hessian(self._stack(tangent)).reshape(point.shape)
        x, u = self._stack(point), self._stack(tangent)
        product, gradient = autograd.make_vjp(autograd.grad(self._traced))(x)
        return symmetrize((x @ product(u) + u @ gradient) @ x).reshape(point.shape)

    def _precondition(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        return self._preconditioner.apply(self._expansion(point), self._stack(tangent)).reshape(
            point.shape
        )


def _check_noise(levels: tuple[tuple[int, ...], ...], noise: Noise) -> None:
    if not isinstance(noise, Noise):
        raise ValueError("noise must be a NoiseModel: build one with NoiseModel.from_replicates.")
    if len(levels) != len(noise.levels):
        raise ValueError(
            f"groups has {len(levels)} groups, but noise was made for {len(noise.levels)}, with "
            f"levels {list(noise.levels)}. Give both the same groups in the same order."
        )
    for index, (found, expected) in enumerate(zip(levels, noise.levels, strict=True)):
        if found != expected:
            raise ValueError(
                f"groups[{index}] has levels {found}, but group {index} of noise has levels "
                f"{expected}. Give both the same groups in the same order."
            )


def _wants_autograd(derivatives: str | None, extra_cost: ExtraCost | None) -> bool:
    if derivatives is not None:
        _checks.choice(derivatives, "derivatives", ("analytic", "autograd"))
    if extra_cost is not None and (derivatives == "analytic" or not callable(extra_cost)):
        raise ValueError("extra_cost must be a function, and needs derivatives='autograd'.")
    return derivatives == "autograd" or extra_cost is not None
