"""The paper's route, which learns Gamma and the penalty weight from pilot runs.

`pilot` learns Gamma and `penalty` the weight. `record` holds and stores them, and `estimator`
applies them to new runs.
"""

from .estimator import check_matches, estimate_calibrated
from .pilot import calibrate
from .record import Calibration
