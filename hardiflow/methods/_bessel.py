"""The ratio of modified Bessel functions that every Rician and noncentral chi likelihood needs."""

import numpy as np

from hardiflow.methods._parallel import kernel

_ONE, _TWO = np.float32(1), np.float32(2)


@kernel
def bessel_ratio(order: np.float32, x: np.float32) -> np.float32:
    """I_order(x) / I_(order - 1)(x) for x >= 0, by Perron's continued fraction."""
    base = _TWO * (order + x)
    # Carried as top / bottom, in units of the base, for one division and no overflow.
    unit = _ONE / base
    scaled = x * unit
    top, bottom = _ONE + np.float32(9) * unit * (_ONE - _TWO * scaled), _ONE
    for level in range(8, 0, -1):
        term = (_TWO * order + np.float32(2 * level + 1)) * scaled * unit
        top, bottom = (_ONE + np.float32(level) * unit) * top - term * bottom, top
    return scaled * top / ((_ONE - scaled) * top - (_TWO * order + _ONE) * scaled * unit * bottom)


@kernel
def rician_ratios(x: np.ndarray) -> np.ndarray:
    """I_1 / I_0 of a flat float32 array."""
    ratios = np.empty_like(x)
    for i in range(len(x)):
        ratios[i] = bessel_ratio(_ONE, x[i])
    return ratios
