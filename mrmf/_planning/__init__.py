"""Plan a study. `budget` splits it among the models, by the errors that `forecasts` gives, and
`selection` chooses the inputs of the fine runs.
"""

from .budget import Plan, allocate
from .selection import select
