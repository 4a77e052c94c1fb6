"""Predictions of an estimator's mean squared error, for planning."""

from typing import Protocol

import numpy as np

from . import _wishart, spd
from ._coupling import FEWEST_ROWS
from ._design import Design
from ._geometries import generalised_covariance
from ._level import LevelProblem
from ._links import Estimated, filled_target
from ._subspace import kurtosis, spectrum, varying_subspace


class ErrorModel(Protocol):
    explained: np.ndarray  # each model's squared generalised correlation with the fine one

    def fine_sizes(self, ideal: float, most: float) -> list[float]:
        """The fine sizes worth trying, given the square-root rule's and the most affordable."""

    def error(self, chain: tuple[int, ...], sizes: np.ndarray) -> float: ...


def _coarse_terms(explained: np.ndarray, sizes: np.ndarray) -> float:
    """Multifidelity Monte Carlo's variance from the coarse levels, for a unit variance a row."""
    return float(-np.diff([*explained[1:], 0]) @ (1 / sizes[1:]))


class Euclidean:
    """Multifidelity Monte Carlo's error, for the outer products of centred rows."""

    def __init__(self, explained: np.ndarray) -> None:
        self.explained = explained

    @classmethod
    def from_pilot(cls, design: Design) -> "Euclidean":
        design.require_same_outputs("criterion 'euclidean'")
        explained = [1.0]
        for level in design.levels[1:]:
            k = generalised_covariance([design.having(0, level).rows(i) for i in (0, level)])
            explained.append(
                min(k[0, 1] / k[0, 0] * k[0, 1] / k[1, 1], 1.0) if k.diagonal().min() > 0 else 0.0
            )
        return cls(np.array(explained))

    def fine_sizes(self, ideal: float, most: float) -> list[float]:
        return [max(ideal, FEWEST_ROWS)]

    def error(self, chain: tuple[int, ...], sizes: np.ndarray) -> float:
        explained = self.explained[list(chain)]
        return (1 - max(explained[1:], default=0)) / float(sizes[0]) + _coarse_terms(
            explained, sizes
        )


class Intrinsic:
    """The error of the pilot-free estimator.

    The fine runs leave a variance V, and the coarse covariance lies at squared distance D from the
    fine. Shrinkage turns these into about V D / (V + D), and the coarse runs add their own error.
    """

    def __init__(self, design: Design) -> None:
        spectra = [spectrum(design, level) for level in design.levels]
        own = spectra[0]
        subspace = varying_subspace(own, max(spectra, key=lambda entry: entry.size))
        self._d = len(subspace.columns)
        if not self._d:
            raise ValueError("pilots[0] is constant, so there is no covariance to plan for.")
        tails = [kurtosis(design, level, spectra[level]) for level in design.levels]
        self._tails = max(tails)
        explained, self._gaps = [1.0], [np.inf]
        for level in design.levels[1:]:
            coarse = spectra[level]
            if coarse.few:
                raise ValueError(
                    f"pilots[{level}] has {coarse.size} runs, too few for {design.d} outputs. Give "
                    f"at least {design.d + 2}, or use criterion='euclidean'."
                )
            parent = Estimated(
                level,
                coarse.covariance,
                coarse.mean,
                coarse.size,
                True,
                coarse.rank == design.d,
                tails[level],
            )
            problem = LevelProblem(design, 0, own, subspace, [parent])
            usable = [link for link in problem.links if link.correlated]
            explained.append((1 - usable[0].unexplained) ** 2 if usable else 0.0)
            variance = (1 - explained[-1]) * self._plain(own.size)
            seen = (
                float(spd.distance(problem.unpenalised, filled_target(parent, own, subspace)[0]))
                ** 2
            )
            # A gap that the pilot cannot resolve is not assumed to be smaller than its noise.
            self._gaps.append(max(seen - variance, 0.5 * variance))
        self.explained = np.array(explained)

    def fine_sizes(self, ideal: float, most: float) -> list[float]:
        """With no more runs than outputs, the estimate would rest on its pseudo-rows."""
        least = max(min(self._d + 2, 0.8 * most), FEWEST_ROWS)
        return np.unique(np.floor(np.geomspace(least, max(most, least), 200) + 1e-9)).tolist()

    def error(self, chain: tuple[int, ...], sizes: np.ndarray) -> float:
        if len(chain) == 1:
            return self._plain(sizes[0])
        explained = self.explained[list(chain)]
        variance, gap = (1 - explained[1]) * self._plain(sizes[0]), self._gaps[chain[1]]
        pull = variance / (variance + gap) * (1 - sizes[0] / sizes[1]) if variance else 0.0
        coarse = self._plain(sizes[1]) * sizes[1] * _coarse_terms(explained, sizes)
        return variance * (1 - pull) + coarse * (1 + pull * (1 / explained[1] - 1))

    def _plain(self, n: float) -> float:
        """The error of a sample covariance, continued below d + 2 runs as if it were 1 / n."""
        least = self._d + 2
        return self._tails * _wishart.mean_square(max(n, least) - 1, self._d) * max(least / n, 1)
