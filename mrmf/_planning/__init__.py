"""Plan a study: how often to run each model, and on which inputs.

`budget` splits a budget among the models, by the errors that `forecasts` gives. `selection` chooses
the inputs of the fine runs.
"""

from .budget import Plan, allocate
from .selection import select
