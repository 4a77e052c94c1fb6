"""The estimate from covariance matrices alone.

Start at `estimator`. It learns the `noise` model from the cheapest level up, and then solves the
regression with a penalty toward the best coarse level.
"""

from .estimator import combine
