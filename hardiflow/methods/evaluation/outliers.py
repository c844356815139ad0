"""Values that stand out in a group."""

import numpy as np

__all__ = ["find_outliers"]

_FEWEST = 4
_SD_PER_MAD = 1.4826


def find_outliers(
    values: np.ndarray, *, least_spread: float = 0.0, limit: float = 3.5
) -> np.ndarray:
    """(n,) True where a value is over ``limit`` robust standard deviations from the median.

    The standard deviation comes from the median absolute deviation and is at least
    ``least_spread``. Among fewer than four values none stands out.
    """
    if len(values) < _FEWEST:
        return np.zeros(len(values), bool)
    distances = np.abs(values - np.median(values))
    return distances > limit * max(_SD_PER_MAD * np.median(distances), least_spread)
