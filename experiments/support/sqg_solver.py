"""A pseudo-spectral solver of the surface quasi-geostrophic equation on [-pi, pi)^2.

    db/dt + J(psi, b) + theta4 db/dx + theta2 dpsi/dx = 0,    psi_k = b_k / (exp(theta3) |k|)

Time steps are third-order Adams-Bashforth, each followed by an exponential filter. Two things
follow the authors' public code and not their printed paper: theta5 sets the width of the initial
vortex, not its amplitude, and the time step shrinks with the cells, since 0.05 blows up on fine
grids.
"""

import numpy as np
from scipy import fft

TIME_STEPS = {16: 0.05, 32: 0.05, 64: 0.025, 128: 0.0125, 256: 0.006}
CLASS_MEANS = ((1.0, 0.0, 0.0, 0.0, 4.0), (0.1, 0.0, 0.0, 0.0, 4.0))
DEVIATIONS = (0.3, 0.003, 0.0, 0.08, 0.3)
FINAL_TIME = 24.0

ADAMS_BASHFORTH = ((1.0,), (3 / 2, -1 / 2), (23 / 12, -16 / 12, 5 / 12))
CELLS_IN_CACHE = 128 * 128


def parameters(label: int, runs: int) -> np.ndarray:
    """Return the first `runs` rows of the fixed random parameters of class 0 or 1.

    The seed is that of the committed table, and so is not one of `streams`.
    """
    noise = np.random.default_rng(label).standard_normal((runs, 5))
    return np.array(CLASS_MEANS[label]) + np.array(DEVIATIONS) * noise


def buoyancy(
    theta: np.ndarray,
    grid: int,
    final_time: float = FINAL_TIME,
    time_step: float | None = None,
    dtype: type = np.float32,
) -> np.ndarray:
    """Return the fields b[run, y, x] at the final time, for parameters of shape (runs, 5)."""
    time_step = time_step or TIME_STEPS[grid]
    aspect, beta, log_frequency, flow, width = theta.T[:, :, None, None]
    x = np.linspace(-np.pi, np.pi, grid, endpoint=False)
    radius = x**2 + np.exp(2 * aspect) * x[:, None] ** 2
    spectrum = fft.rfft2(-np.exp(-radius * (width / (2 * np.pi)) ** 2).astype(dtype))

    kx, ky = fft.rfftfreq(grid, 1 / grid), fft.fftfreq(grid, 1 / grid)[:, None]
    k = np.hypot(kx, ky)
    stream = np.divide(1, k, out=np.zeros_like(k), where=k > 0) / np.exp(log_frequency)
    excess = np.maximum(k * 2 * np.pi / grid - 0.65 * np.pi, 0)
    damping = np.exp(-23.6 * excess**4)
    damping = np.where(damping > 1e-15, damping, 0).astype(dtype)  # subnormal numbers are slow
    to_fields = np.stack([-1j * ky * stream, 1j * kx * stream, np.ones_like(stream)])
    linear = -1j * kx * (flow + beta * stream)
    to_fields, linear, along_x, along_y = (
        factor.astype(spectrum.dtype) for factor in (to_fields, linear, -1j * kx, -1j * ky)
    )

    tendencies: list[np.ndarray] = []
    for _ in range(round(final_time / time_step)):
        fields = fft.irfft2(to_fields * spectrum, overwrite_x=True)  # u, v, b
        flux = fft.rfft2(fields[:2] * fields[2])
        tendencies = [along_x * flux[0] + along_y * flux[1] + linear * spectrum, *tendencies[:2]]
        for weight, tendency in zip(ADAMS_BASHFORTH[len(tendencies) - 1], tendencies, strict=True):
            spectrum += time_step * weight * tendency
        spectrum *= damping
    return fft.irfft2(spectrum)


def sensors(fields: np.ndarray) -> np.ndarray:
    """Return each field's values at the nine points {-pi/2, 0, pi/2}^2, with x varying fastest."""
    quarter = fields.shape[-1] // 4
    return fields[:, quarter::quarter, quarter::quarter].reshape(len(fields), 9)


def observe(theta: np.ndarray, grid: int) -> np.ndarray:
    """Run the model, and return nine final buoyancy values for each row of parameters."""
    step = max(1, CELLS_IN_CACHE // grid**2)
    chunks = (theta[start : start + step] for start in range(0, len(theta), step))
    return np.concatenate([sensors(buoyancy(chunk, grid)) for chunk in chunks])
