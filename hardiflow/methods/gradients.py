"""A gradient table in the world frame, and its shells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hardiflow.errors import InputError

__all__ = ["GradientTable", "Shell", "count_directions"]

_SHELL_GAP = 80.0  # s/mm2; neighbouring b-values further apart lie on different shells
_SAME_DIRECTION = np.cos(np.radians(2.0))
_FEWEST_DIRECTIONS = 6  # order 2 has six coefficients


@dataclass(frozen=True, eq=False)
class Shell:
    """The volumes that share one b-value.

    Attributes
    ----------
    bvalue : mean b-value, s/mm2.
    volumes : (n,) indices into the table.
    bvecs : (n, 3) unit directions.
    n_directions : how many are distinct, with repeats and opposites counted once.
    """

    bvalue: float
    volumes: np.ndarray
    bvecs: np.ndarray
    n_directions: int


@dataclass(frozen=True, eq=False)
class GradientTable:
    """A clean table: ``bvals`` (N,) in s/mm2 and unit ``bvecs`` (N, 3) in world RAS.

    A b0 has a b-value of exactly zero.
    """

    bvals: np.ndarray
    bvecs: np.ndarray

    def __post_init__(self) -> None:
        bvals, bvecs = np.asarray(self.bvals, float), np.asarray(self.bvecs, float)
        if bvals.ndim != 1 or bvecs.shape != (len(bvals), 3):
            raise InputError(f"b-values {bvals.shape} and vectors {bvecs.shape} are not N and Nx3")
        if not np.allclose(np.linalg.norm(bvecs[bvals != 0], axis=1), 1, atol=1e-3):
            raise InputError("every volume whose b-value is not zero needs a unit vector")
        object.__setattr__(self, "bvals", bvals)
        object.__setattr__(self, "bvecs", np.where(bvals[:, None] == 0, 0.0, bvecs))

    @classmethod
    def from_shells(cls, shells: dict[float, np.ndarray], *, n_b0: int = 1) -> "GradientTable":
        """``n_b0`` b0s, then each b-value's (n, 3) directions."""
        bvals = [np.zeros(n_b0), *(np.full(len(bvecs), b) for b, bvecs in shells.items())]
        return cls(np.concatenate(bvals), np.vstack([np.zeros((n_b0, 3)), *shells.values()]))

    def __len__(self) -> int:
        return len(self.bvals)

    def subset(self, volumes: ArrayLike) -> "GradientTable":
        """The table of the given volumes, by index or by boolean mask."""
        chosen = np.asarray(volumes)
        return GradientTable(self.bvals[chosen], self.bvecs[chosen])

    @property
    def is_b0(self) -> np.ndarray:
        """(N,) True for each b0."""
        return self.bvals == 0

    @cached_property
    def all_shells(self) -> tuple[Shell, ...]:
        """Every group of weighted volumes, by rising b-value."""
        weighted = np.flatnonzero(~self.is_b0)
        rising = weighted[np.argsort(self.bvals[weighted], kind="stable")]
        starts = np.flatnonzero(np.diff(self.bvals[rising]) > _SHELL_GAP) + 1
        groups = [np.sort(group) for group in np.split(rising, starts) if len(group)]
        return tuple(
            Shell(float(self.bvals[g].mean()), g, self.bvecs[g], count_directions(self.bvecs[g]))
            for g in groups
        )

    @property
    def shells(self) -> tuple[Shell, ...]:
        """The shells with enough directions for an SH fit, by rising b-value."""
        return tuple(s for s in self.all_shells if s.n_directions >= _FEWEST_DIRECTIONS)


def count_directions(bvecs: np.ndarray) -> int:
    """Count the distinct axes among (n, 3) unit vectors."""
    repeats = np.triu(np.abs(bvecs @ bvecs.T) > _SAME_DIRECTION, k=1).any(axis=0)
    return int((~repeats).sum())
