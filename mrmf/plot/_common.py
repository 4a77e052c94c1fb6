"""What the pictures share: one look, and the reading of labelled arguments."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._base import checks
from .._fit import Fit

# Okabe and Ito's colours, which stay apart for colour-blind readers. Line styles differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINES = ("-", "--", "-.", ":")
MARKERS = "os^Dv"


def axes_or_new(ax: Axes | None, **options: Any) -> Axes:
    """The given axes, or those of a new figure."""
    return plt.figure(layout="constrained").add_subplot(**options) if ax is None else ax


def styles() -> Iterator[dict[str, Any]]:
    """An endless cycle of colours and line styles, one for each curve."""
    for colour, line in zip(itertools.cycle(COLOURS), itertools.cycle(_LINES)):
        yield {"color": colour, "linestyle": line}


def by_label(values: Any, name: str, least: int = 1) -> Mapping[str, Any]:
    """The argument, which must be a dict from label to value with at least so many entries."""
    if not isinstance(values, Mapping) or len(values) < least:
        raise ValueError(f"{name} must be a dict from label to value, such as {{'mrmf': fit}}.")
    return values


def as_matrices(value: Fit | ArrayLike, label: str, ndim: int | None = None) -> np.ndarray:
    """A fit's covariance or the given matrices, checked to be symmetric."""
    return checks.symmetric(
        value.covariance if isinstance(value, Fit) else value, repr(label), ndim=ndim
    )
