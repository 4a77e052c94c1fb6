"""Recognise a fit that lies too far from its noise model for that to describe it.

The paper's Gamma is in the outputs' own units, and holds near the means where it was learnt. Data
in other units, a wrong fixed level and a penalty that outweighs the data all lead away from there.
"""

import numpy as np

from .._fit import Fit
from .._regression import NoiseModel

# A variance from ten Gaussian runs is this far out in 4 samples of 10,000. A unit that is ten times
# larger or smaller gives 100.
_LARGEST_FACTOR = 10


def out_of_scale(fit: Fit) -> str | None:
    """What is wrong, if a fit from `run` has an output's variance far from the noise model's."""
    if fit.regression is None or not isinstance(noise := fit.regression.noise, NoiseModel):
        return None
    fitted, learnt = (
        np.einsum("lii->li", np.array(matrices)) for matrices in (fit.covariances, noise.means)
    )
    logs = np.log(fitted) - np.log(learnt)
    level, output = np.unravel_index(np.abs(logs).argmax(), logs.shape)
    if abs(logs[level, output]) <= np.log(_LARGEST_FACTOR):
        return None
    return (
        f"Output {output} of level {level} has a variance of {fitted[level, output]:.3g}, but the "
        f"noise model was learnt at {learnt[level, output]:.3g}, so the estimate and its error "
        "bars may be far off. Check that the data, any fixed level and the reference (by default "
        "the identity) have the units of the pilot, and that no penalty outweighs the data."
    )
