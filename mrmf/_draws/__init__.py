"""Plausible truths. Every error bar is a statistic of these draws.

The default leaves `evidence`: each `source` of its sampling error, for `resampling`. A bare
regression has only the curvature of its cost, for `laplace`. Both yield what `draw` defines.
"""

from .bootstrap import Evidence
from .draw import Doubt, Draw, Drawn, average
from .laplace import Laplace, TangentGaussian
from .sample import Source

__all__ = ["Doubt", "Draw", "Drawn", "Evidence", "Laplace", "Source", "TangentGaussian", "average"]
