"""Values of ``--signal-fit``."""

from typing import TYPE_CHECKING

from hardiflow.choices.row import Choice, table_of

if TYPE_CHECKING:
    from hardiflow.methods.gradients import GradientTable


def _needs_shell(table: "GradientTable") -> str | None:
    return None if table.shells else "it needs a shell of six or more directions"


SIGNAL_FITS = table_of(
    Choice("bayes-local", "Bayes, a prior per voxel", "bayes_local:FitLocalBayes", _needs_shell),
    Choice("bayes-global", "Bayes, one prior", "bayes_global:FitGlobalBayes", _needs_shell),
    Choice("tikhonov", "Laplace-Beltrami penalty", "tikhonov:FitTikhonov", _needs_shell),
    Choice("ols", "least squares", "tikhonov:FitLeastSquares", _needs_shell),
)
