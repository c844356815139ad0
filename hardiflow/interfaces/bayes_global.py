"""Bayesian regression with the global prior."""

from nipype.interfaces.base import traits

from hardiflow.interfaces._signal import SignalInputSpec, SignalInterface
from hardiflow.methods.signal.bayes_global import GlobalBayes
from hardiflow.methods.signal.estimator import Estimator
from hardiflow.methods.signal.measurement import Measured
from hardiflow.methods.simulation.calibration import Calibration

__all__ = ["FitGlobalBayes"]


class _InputSpec(SignalInputSpec):
    library_size = traits.Range(low=100, value=10_000, usedefault=True, desc="simulated voxels")


class FitGlobalBayes(SignalInterface):
    """Fit each shell under one normal prior, taken from the scan's simulator."""

    input_spec = _InputSpec
    method = "bayes-global"
    _pools_s0 = True

    def _estimator(self, calibration: Calibration, measured: Measured) -> Estimator:
        inputs = self.inputs
        self._record.parameters |= {"LibrarySize": inputs.library_size, "Seed": inputs.seed}
        self._record.text = (
            f"Each shell was fitted with spherical harmonics of order {inputs.sh_order} by "
            "Bayesian regression with a global prior from the simulator [@neuman2014], "
            "allowing for the Rician noise floor."
        )
        return GlobalBayes.train(
            calibration, order=inputs.sh_order, **self._given("library_size", "seed")
        )
