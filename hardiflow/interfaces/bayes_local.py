"""Bayesian regression with the localised prior."""

from nipype.interfaces.base import traits

from hardiflow.interfaces._signal import SignalInputSpec, SignalInterface
from hardiflow.methods.signal.bayes_local import LocalBayes
from hardiflow.methods.signal.estimator import Estimator
from hardiflow.methods.signal.measurement import Measured
from hardiflow.methods.simulation.calibration import Calibration

__all__ = ["FitLocalBayes"]


class _InputSpec(SignalInputSpec):
    library_size = traits.Range(low=100, value=40_000, usedefault=True, desc="simulated voxels")


class FitLocalBayes(SignalInterface):
    """Fit each shell under a prior made of the simulated voxels that are like each real one."""

    input_spec = _InputSpec
    method = "bayes-local"
    _pools_s0 = True

    def _estimator(self, calibration: Calibration, measured: Measured) -> Estimator:
        inputs = self.inputs
        self._record.parameters |= {"LibrarySize": inputs.library_size, "Seed": inputs.seed}
        self._record.text = (
            f"Each shell was fitted with spherical harmonics of order {inputs.sh_order} by "
            "Bayesian regression with a localised prior from the simulator [@neuman2014], "
            "allowing for the Rician noise floor."
        )
        return LocalBayes.train(
            calibration, order=inputs.sh_order, **self._given("library_size", "seed")
        )
