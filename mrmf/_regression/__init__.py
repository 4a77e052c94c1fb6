"""The paper's regression on the manifold. Read `cost` first: it is the paper's equation.

`regression` and `noise` are what users build, and `objective` and `gamma` are their workings. An
optimiser sees only the `problem`, and `doubts` says which of its ends are bad. `geometry` lists the
geometries. The `affine` objective is the paper's, made fast by `terms`, its `derivatives`, the
`preconditioner` and the `manifold`; `autodiff` checks those derivatives. The `plain` one serves any
other geometry, with autograd and its `primitives`.
"""

from .doubts import curves_downward, far_minimum, out_of_scale
from .gamma import DenseGamma, EntrywiseEquations, TransportedGamma
from .geometry import AFFINE
from .noise import Noise, NoiseModel, check_size
from .objective import Objective, as_stack
from .problem import RegressionProblem
from .regression import Regression
