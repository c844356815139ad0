"""Constrained spherical deconvolution, of one shell or of several."""

from dataclasses import replace
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from hardiflow.interfaces._deconvolution import DeconvolutionInputSpec, DeconvolutionInterface
from hardiflow.interfaces._orientation import OrientationOutputSpec
from hardiflow.io.gradients import load_table
from hardiflow.methods.orientation.csd import STANDARD_CSD, STANDARD_MSMT, Weights, csd, msmt
from hardiflow.methods.orientation.response import Response
from hardiflow.methods.orientation.tuning import tune_weights

__all__ = ["ConstrainedDeconvolution", "MultiTissueDeconvolution"]

_TISSUES = {"wm": "white matter", "gm": "grey matter", "csf": "CSF"}


class _ConstrainedInputSpec(DeconvolutionInputSpec):
    constraint = traits.Range(low=0.0, desc="weight on negative amplitudes; inf forbids them")
    ridge = traits.Range(low=0.0, desc="weight on the FOD's norm")
    balance = traits.Range(0.0, 2.0, desc="0 weighs the signal's degrees alike, 2 the FOD's")
    gain = traits.Range(low=0.0, desc="factor on the signal's high degrees")
    iterations = traits.Range(low=1, value=50, usedefault=True, desc="most steps for a voxel")
    tolerance = traits.Range(0.0, 1.0, desc="a voxel stops at a step this small, relatively")


class _SingleInputSpec(_ConstrainedInputSpec):
    sh_file = File(exists=True, mandatory=True, desc="SH series of S/S0 on the highest shell")


class _MultiInputSpec(_ConstrainedInputSpec):
    sh_files = traits.List(
        File(exists=True), mandatory=True, desc="SH series of S/S0 of each shell, by rising b-value"
    )


class _MultiOutputSpec(OrientationOutputSpec):
    wm_file = File(desc="white matter's share of the signal")
    gm_file = File(desc="grey matter's share of the signal, if it has a response")
    csf_file = File(desc="CSF's share of the signal, if it has a response")


class _Constrained(DeconvolutionInterface):
    def _options(self, response: Response, standard: Weights) -> dict[str, Any]:
        """The method's keywords. It records the weights, and appends to the methods text."""
        inputs, record = self.inputs, self._record
        fixed = self._given("constraint", "ridge", "balance", "gain")
        weights = replace(standard, **fixed)
        if (rehearsal := self._rehearsal(response)) is not None:
            tuned = tune_weights(
                rehearsal, multi_tissue=self.method == "msmt", order=inputs.sh_order, fixed=fixed
            )
            weights = Weights(**tuned.settings)
            record.text += self._report(tuned)
        record.parameters |= {name.title(): value for name, value in vars(weights).items()}
        record.parameters["Order"] = inputs.sh_order
        if np.isinf(weights.constraint):
            record.parameters["Constraint"] = "hard"
        return self._given("iterations", "tolerance") | {
            "order": inputs.sh_order,
            "weights": weights,
            "threads": inputs.num_threads,
        }


class ConstrainedDeconvolution(_Constrained):
    """Deconvolve the highest shell, with a penalty on negative amplitudes."""

    input_spec = _SingleInputSpec
    method = "csd"

    def _distribution(self) -> np.ndarray:
        table, record = load_table(self.inputs.gradients_file), self._record
        response = self._response(table.shells[-1:])
        bvalue = record.parameters["BValue"] = table.shells[-1].bvalue
        if len(table.shells) > 1:
            record.notes.append(f"csd uses only the shell at b = {bvalue:.0f}; msmt uses all.")
        record.text = (
            f"FODs of order {self.inputs.sh_order} were estimated from the shell at "
            f"b = {bvalue:.0f} s/mm² by constrained spherical deconvolution [@tournier2007]."
        )
        series = self._series(self.inputs.sh_file, response)
        return csd(series, response, table, **self._options(response, STANDARD_CSD))


class MultiTissueDeconvolution(_Constrained):
    """Deconvolve all shells into an FOD and amounts of grey matter and CSF."""

    input_spec = _MultiInputSpec
    output_spec = _MultiOutputSpec
    method = "msmt"

    def _distribution(self) -> np.ndarray:
        table, record = load_table(self.inputs.gradients_file), self._record
        response = self._response(table.shells)
        record.text = (
            f"FODs of order {self.inputs.sh_order} were estimated by multi-shell multi-tissue "
            "constrained spherical deconvolution [@jeurissen2014]."
        )
        series = [self._series(path, response) for path in self.inputs.sh_files]
        options = self._options(response, STANDARD_MSMT)
        fit = msmt(series, response, table, b0=self._s0(response), **options)
        for tissue, name in _TISSUES.items():
            if tissue in fit.fractions:
                self._publish_map(tissue, fit.fractions[tissue], f"Signal fraction of {name}")
            elif tissue == "gm" and len(table.shells) == 1:
                record.notes.append("With one shell, msmt cannot tell grey matter from white.")
            else:
                record.notes.append(f"There is no response for {name}, so msmt leaves it out.")
        record.parameters |= {"BValues": response.bvalues, "Tissues": list(fit.fractions)}
        return fit.fod
