"""Switches for the parts of the default, so that an experiment can measure what each one gains."""

from dataclasses import dataclass

from .kernels import KERNELS, Kernel


@dataclass(frozen=True)
class Settings:
    """Users cannot reach these: `mrmf.estimate` has every part on."""

    rescale_near_constant: bool = True
    interpolate: bool = True
    neighbours_trend: bool = True
    same_units_trend: bool = True
    own_units_trend: bool = True
    denoise_trends: bool = True
    kernels: tuple[Kernel, ...] = KERNELS
    calibrate_outside: bool = True
    limit_predictions: bool = True
    shrink_residuals: bool = True
    penalise: bool = True
    regress: bool = True
