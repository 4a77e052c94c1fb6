"""The paper's regression on the manifold. Read `cost` first: it is the paper's equation.

`regression` and `noise` are what users build, and `objective` and `gamma` are their workings. The
rest makes solving fast: `terms`, its `derivatives`, the `preconditioner` and the `start`.
`autodiff` checks those derivatives.
"""

from .gamma import DenseGamma, TransportedGamma
from .noise import Noise, NoiseModel, check_size
from .objective import Objective, as_stack
from .preconditioner import Preconditioner
from .regression import Regression

__all__ = [
    "DenseGamma",
    "Noise",
    "NoiseModel",
    "Objective",
    "Preconditioner",
    "Regression",
    "TransportedGamma",
    "as_stack",
    "check_size",
]
