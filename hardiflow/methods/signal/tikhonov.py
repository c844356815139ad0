"""Least squares with the Laplace-Beltrami penalty (Descoteaux et al. 2007), or with none."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hardiflow.methods.gradients import count_directions
from hardiflow.methods.signal.estimator import Estimator, ShellFit
from hardiflow.methods.signal.measurement import Noise
from hardiflow.methods.sphere.harmonics import highest_order, laplace_beltrami, sh_basis

__all__ = ["USUAL_LAMBDA", "Tikhonov", "supported_order", "tikhonov_matrix"]

#: The fixed weight that most software uses.
USUAL_LAMBDA = 0.006
_WORST_CONDITION = 100


def tikhonov_matrix(bvecs: np.ndarray, order: int, weight: float) -> np.ndarray:
    """The (n, K) float32 matrix that takes rows of values along ``bvecs`` to SH series.

    ``weight`` is lambda, the factor on diag(l^2 (l+1)^2); Neuman writes it as lambda squared.
    """
    basis = sh_basis(bvecs, order)
    stacked = np.vstack([basis, np.diag(np.sqrt(weight * laplace_beltrami(order)))])
    return np.linalg.pinv(stacked, 1e-8)[:, : len(bvecs)].T.astype(np.float32, order="C")


def supported_order(bvecs: np.ndarray, order: int, *, spare: int = 0) -> int:
    """The highest order up to ``order`` that the directions determine with ``spare`` left over."""
    order = min(order, highest_order(count_directions(bvecs)), highest_order(len(bvecs) - spare))
    while order > 0 and np.linalg.cond(sh_basis(bvecs, order)) > _WORST_CONDITION:
        order -= 2
    return order


@dataclass(frozen=True, eq=False)
class Tikhonov(Estimator):
    """A penalised fit with one lambda for each shell.

    A lambda of zero gives ordinary least squares, at the highest order that the shell supports.
    """

    lambdas: Sequence[float]
    order: int = 8

    def fit_shell(
        self, shell: int, values: np.ndarray, bvecs: np.ndarray, noise: Noise
    ) -> ShellFit:
        return ShellFit(values @ self.matrix(shell, bvecs))

    def matrix(self, shell: int, bvecs: np.ndarray) -> np.ndarray:
        """The (n, K) matrix of a shell's fit along these directions."""
        weight = self.lambdas[shell]
        order = self.order if weight > 0 else supported_order(bvecs, self.order)
        return tikhonov_matrix(bvecs, order, weight)
