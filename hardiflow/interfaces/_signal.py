"""What every value of ``--signal-fit`` shares: fitting, scoring and publishing."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from nipype.interfaces.base import File, traits

from hardiflow.errors import InputError
from hardiflow.interfaces._base import MethodOutputSpec
from hardiflow.interfaces._measured import MeasuredInputSpec, MeasuredInterface, sh_order_trait
from hardiflow.interfaces._record import orientation_encoding
from hardiflow.io._stored import store
from hardiflow.io.calibration import load_calibration
from hardiflow.io.images import save_masked
from hardiflow.methods.gradients import Shell
from hardiflow.methods.signal.cross_validation import cross_validate
from hardiflow.methods.signal.estimator import Estimator, ShellFit
from hardiflow.methods.signal.measurement import Measured
from hardiflow.methods.signal.tikhonov import USUAL_LAMBDA, Tikhonov
from hardiflow.methods.simulation.calibration import Calibration
from hardiflow.methods.sphere.harmonics import gfa, order_of

_HARMFUL = 1.1  # cross-validated error, relative to the usual lambda's
_MAPS = {
    "gfa": "Generalised fractional anisotropy of the signal",
    "sd": "Posterior standard deviation of S/S0, as its RMS over directions",
    "terms": "Number of significant SH terms",
}


class SignalInputSpec(MeasuredInputSpec):
    calibration_file = File(exists=True, mandatory=True, desc="the scan's simulator")
    lambdas = traits.List(traits.Range(low=0.0), mandatory=True, desc="lambda of each shell")
    sh_order = sh_order_trait()
    validation_voxels = traits.Range(
        low=10, value=2000, usedefault=True, desc="voxels to cross-validate on"
    )
    folds = traits.Range(low=4, value=8, usedefault=True, desc="groups of held-out directions")


class _OutputSpec(MethodOutputSpec):
    sh_files = traits.List(File, desc="SH series of S/S0 of each shell, by rising b-value")
    sh_file = File(desc="that of the highest shell")
    s0_file = File(desc="the S0 by which the signal was divided")
    estimator_file = File(desc="the trained estimator, for use on simulated voxels")


class SignalInterface(MeasuredInterface):
    """Subclasses write `_estimator`, and in it their parameters and their methods text."""

    input_spec: Any = SignalInputSpec
    output_spec = _OutputSpec
    title = "Signal fit"
    #: Whether S0 is estimated with the help of the other voxels, or is the mean of the b0s.
    _pools_s0: ClassVar[bool] = False

    def _estimator(self, calibration: Calibration, measured: Measured) -> Estimator:
        raise NotImplementedError

    def _compute(self) -> None:
        measured = self._measure(pool_s0=self._pools_s0)
        calibration = load_calibration(self.inputs.calibration_file)
        shells, lambdas, record = measured.table.shells, self.inputs.lambdas, self._record
        if not len(shells) == len(lambdas) == len(calibration.table.shells):
            raise InputError(
                f"{self.inputs.gradients_file}: its {len(shells)} shells need as many lambdas "
                "and a calibration of the same scan"
            )
        record.parameters = {
            "Estimator": self.method,
            "Lambda": lambdas[-1],
            "SNR": calibration.snr,
            "BValues": [shell.bvalue for shell in shells],
            "Lambdas": lambdas,
        }
        estimator = self._estimator(calibration, measured)
        if "CrossValidation" not in record.diagnostics:
            self._score({self.method: estimator}, measured)
        record.parameters["NoiseFloorRemoved"] = estimator.removes_floor
        store(self._output("estimator_file", "estimator.pickle"), estimator)
        self._save("s0_file", measured.s0)
        fits = estimator.fit(measured, threads=self.inputs.num_threads)
        paths = [
            self._publish(s, fit, s is shells[-1]) for s, fit in zip(shells, fits, strict=True)
        ]
        self._results |= {"sh_files": paths, "sh_file": paths[-1]}

    def _score(self, estimators: Mapping[str, Estimator], measured: Measured) -> str:
        """Cross-validate against the usual lambda, record the scores and name the best."""
        usual = Tikhonov(
            measured.table, [USUAL_LAMBDA] * len(measured.table.shells), self.inputs.sh_order
        )
        by_shell = cross_validate(
            {**estimators, "usual": usual},
            measured.sample(self.inputs.validation_voxels),
            folds=self.inputs.folds,
        )
        baseline = by_shell.pop("usual") + 1e-9
        scores = {name: np.mean((errors + 1e-9) / baseline) for name, errors in by_shell.items()}
        best = min(scores, key=scores.__getitem__)
        record = self._record
        record.diagnostics["CrossValidation"] = record.parameters["CrossValidation"] = scores
        record.qc |= {"fit_error": by_shell[best][-1], "cv_gain": 1 - scores[best]}
        if scores[best] > _HARMFUL and not measured.is_denoised:
            record.warnings.append(
                f"On held-out directions the error of {best} is {scores[best]:.2f} times that of "
                f"a plain fit with lambda {USUAL_LAMBDA}. Consider --signal-fit auto."
            )
        return best

    def _publish(self, shell: Shell, fit: ShellFit, is_highest: bool) -> str:
        """Write a shell's series and maps, and return the series' path."""
        bvalue, order = round(shell.bvalue), order_of(fit.coefficients.shape[1])
        described = "" if is_highest else f"_desc-b{round(bvalue, -1)}"
        maps = {"gfa": gfa(fit.coefficients), "sd": fit.sd, "terms": fit.terms}
        for name, values in {**maps, "signal": fit.coefficients}.items():
            if values is None:
                continue
            path = self._folder / f"{name}_b{bvalue}.nii"
            save_masked(path, values, self._mask, self._affine)
            encoding = {"OrientationEncoding": orientation_encoding("sh", order=order)}
            self._record.publish(
                path,
                f"model-sh_param-{name}{described}_dwimap.nii.gz",
                _MAPS.get(name, "SH series of S/S0"),
                BValue=shell.bvalue,
                **({} if name in _MAPS else encoding),
            )
        has = f"The shell at b = {bvalue} has {shell.n_directions} directions"
        if order < self.inputs.sh_order:
            self._record.notes.append(f"{has}, so its SH order was lowered to {order}.")
        elif fit.coefficients.shape[1] > shell.n_directions:
            self._record.notes.append(
                f"{has} for the {fit.coefficients.shape[1]} coefficients of order {order}; "
                "the prior or the penalty carries the rest."
            )
        return str(path)
