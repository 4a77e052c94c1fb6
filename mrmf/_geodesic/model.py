"""A fitted curve in the user's units, of the covariates and of the outputs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.linalg import congruence, symmetrize, transpose
from .covariates import Standardisation, as_dates
from .curve import Curve


class Model(NamedTuple):
    """A curve, with the maps between its coordinates and the user's."""

    curve: Curve  # for standardised covariates, and for outputs that are divided by their scales
    standardisation: Standardisation
    scales: np.ndarray

    @property
    def intercept(self) -> np.ndarray:
        return self.in_units(self.curve.frame @ transpose(self.curve.frame))

    @property
    def slopes(self) -> np.ndarray:
        per_unit = self.curve.tangents(self.standardisation.whitener)
        return self.in_units(congruence(self.curve.frame, per_unit))

    @property
    def centre(self) -> np.ndarray:
        means, are_dates = self.standardisation.centre, self.standardisation.are_dates
        if not any(are_dates):
            return means.copy()
        pairs = zip(means, are_dates, strict=True)
        entries = [as_dates(mean) if is_date else mean for mean, is_date in pairs]
        return np.array(entries, None if all(are_dates) else object)

    def predict(self, x: Any) -> np.ndarray:
        return self.at(self.standardisation.read(x))

    def at(self, standardised: np.ndarray) -> np.ndarray:
        """The matrices at these standardised covariates, unless floats cannot hold them."""
        with np.errstate(over="ignore", invalid="ignore"):
            matrices = self.in_units(self.curve.matrices(standardised))
        if not (np.isfinite(matrices).all() and checks.is_positive_definite(matrices, margin=0)):
            raise ValueError(
                "x lies so far from the data that the prediction, or a draw of it, is out of "
                "range: it overflows, or rounding leaves it no longer positive definite. Check "
                "that x has the units and the origin that it had in the fit."
            )
        return matrices

    def in_units(self, matrices: np.ndarray) -> np.ndarray:
        """Matrices of the scaled outputs, in the outputs' own units."""
        return symmetrize(matrices * self.scales * self.scales[:, None])


@dataclass(frozen=True, eq=False, repr=False)
class GeodesicDraw:
    """A bootstrap draw of a fit. Its members mean what they mean in `GeodesicFit`."""

    _core: Model

    @property
    def intercept(self) -> np.ndarray:
        return self._core.intercept

    @property
    def slopes(self) -> np.ndarray:
        return self._core.slopes

    @property
    def centre(self) -> np.ndarray:
        return self._core.centre

    def predict(self, x: Any) -> np.ndarray:
        return self._core.predict(x)
