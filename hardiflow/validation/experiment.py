"""The form of an experiment: a function from a `Run` to a `Result`.

Each paper's module lists its experiments in ``EXPERIMENTS``.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Run:
    """How the experiments are to be run: ``full`` asks for the papers' numbers of trials."""

    full: bool = False
    seed: int = 0
    threads: int = 1

    def rng(self) -> np.random.Generator:
        """A new generator, so that no experiment depends on those before it."""
        return np.random.default_rng(self.seed)


@dataclass(frozen=True)
class Comparison:
    """A published figure or claim beside ours. ``reproduced`` is None where nothing is claimed."""

    quantity: str
    published: str
    ours: str
    reproduced: bool | None = None

    @classmethod
    def within(
        cls, quantity: str, published: float, ours: float, tolerance: float, *, digits: int = 2
    ) -> "Comparison":
        """A number that counts as reproduced if ours is within ``tolerance`` of it."""
        close = bool(abs(ours - published) <= tolerance)
        return cls(quantity, f"{published:g}", f"{ours:.{digits}f}", close)


@dataclass(frozen=True)
class Plot:
    """One panel: our curves as lines, and published values as rings of the same name's colour.

    ``x`` holds numbers or the names of categories. NaN leaves a point out.
    """

    title: str
    xlabel: str
    ylabel: str
    x: Sequence[float] | Sequence[str] | np.ndarray
    ours: Mapping[str, Sequence[float] | np.ndarray]
    published: Mapping[str, Sequence[float] | np.ndarray] = field(default_factory=dict)
    log_x: bool = False


@dataclass(frozen=True)
class Result:
    """What an experiment found.

    Attributes
    ----------
    name : of its files, such as ``descoteaux-gfa``.
    title : names the paper's table, figure or section.
    setup : the conditions, what counts as reproduced, and where we depart from the paper.
    """

    name: str
    title: str
    setup: str
    comparisons: Sequence[Comparison]
    plots: Sequence[Plot] = ()


Experiment = Callable[[Run], Result]
