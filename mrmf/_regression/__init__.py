"""The paper's regression on the manifold. Read `cost` first: it is the paper's equation.

`regression` and `noise` are what users build, and `objective` and `gamma` are their workings. The
rest makes solving fast: `terms`, its `derivatives`, the `preconditioner` and the `manifold`.
`autodiff` checks those derivatives. `geometry` lists the geometries, and `plain` solves in any of
them, with autograd and its `primitives`.
"""

from .gamma import DenseGamma, EntrywiseEquations, TransportedGamma
from .geometry import AFFINE
from .noise import Noise, NoiseModel, check_size
from .objective import Objective, as_stack
from .regression import Regression
