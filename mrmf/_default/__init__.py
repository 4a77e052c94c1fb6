"""The default estimator, which needs no pilot. It is this project's extension of the paper.

Start at `estimator`, which puts the runs in a standard `ordering` and then calls five steps. Each
is a function from records to a record.

1. `standardise` the fine rows and the coarse ones, and find the coarse version of each fine
   output, by `matching`. Data are *narrow* if there are few enough outputs to regress them all, and
   otherwise *wide*. This step decides that.
2. Fit a `surrogate` of the fine model. That file names the six that hold its parts. With several
   levels, `strata` decides which of them predict which rows.
3. `imputation`: predict a fine run for every coarse one, and take the covariance of that table.
   `pooling` adds up its parts, and gives its effective sample size.
4. `shrinkage` of the residuals' part of that covariance.
5. The `regression` on the manifold, in a `basis` of the `subspace` in which the outputs vary. It
   has a `penalty` toward the coarse covariance and a user's reference, whose weights come from a
   `comparison` of each with the data.

`report` makes the fit from those records, and says how much of it rests on coarse runs beyond any
fine one, which are `unchecked`. Outputs that the fine runs hardly saw move have a `shortfall`.
"""

from .basis import choose_basis
from .estimator import estimate_without_pilot
from .imputation import predicted_table
from .ordering import in_standard_order
from .pooling import small_sample_correction
from .standardise import Tables, standardise_level
from .strata import improves, is_significant
from .surrogate import fit_surrogate
