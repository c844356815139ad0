"""The SH fit by least squares, with and without the Laplace-Beltrami penalty."""

from hardiflow.interfaces._signal import SignalInterface
from hardiflow.methods.signal.estimator import Estimator
from hardiflow.methods.signal.measurement import Measured
from hardiflow.methods.signal.tikhonov import Tikhonov
from hardiflow.methods.simulation.calibration import Calibration

__all__ = ["FitLeastSquares", "FitTikhonov"]


class FitTikhonov(SignalInterface):
    """Fit each shell with the Laplace-Beltrami penalty."""

    method = "tikhonov"

    def _estimator(self, calibration: Calibration, measured: Measured) -> Estimator:
        self._record.text = (
            f"Each shell was fitted with spherical harmonics of order {self.inputs.sh_order} "
            "under the Laplace-Beltrami penalty [@descoteaux2007]."
        )
        return Tikhonov(measured.table, list(self.inputs.lambdas), self.inputs.sh_order)


class FitLeastSquares(SignalInterface):
    """Fit each shell by ordinary least squares, at an order that its directions support."""

    method = "ols"

    def _estimator(self, calibration: Calibration, measured: Measured) -> Estimator:
        zeros = [0.0] * len(measured.table.shells)
        self._record.parameters |= {"Lambda": 0.0, "Lambdas": zeros}
        self._record.text = "Each shell was fitted with spherical harmonics by least squares."
        return Tikhonov(measured.table, zeros, self.inputs.sh_order)
