"""Finding FSL's programs, and reading from a sidecar how the image was encoded."""

import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hardiflow.methods.gradients import GradientTable

#: FSL's names for eddy on the CPU: from 6.0.6, before that, and the launcher or oldest name.
EDDY_NAMES = ("eddy_cpu", "eddy_openmp", "eddy")
READOUT_RANGE = (0.01, 0.2)  # seconds; eddy refuses others
#: Up to this b-value eddy takes a volume for a b0, and so do we in a field map.
B0_LIMIT = 100.0
_NOMINAL_READOUT = 0.05


def find_program(*names: str) -> str | None:
    """The path of the first of these programs that is on PATH or in ``$FSLDIR/bin``."""
    folders = [os.environ.get("PATH", os.defpath)]
    if os.environ.get("FSLDIR"):
        folders.append(str(Path(os.environ["FSLDIR"], "bin")))
    search = os.pathsep.join(folders)
    return next(filter(None, (shutil.which(name, path=search) for name in names)), None)


def fsl_version() -> str:
    """The version that ``$FSLDIR`` states, or "unknown"."""
    try:
        return Path(os.environ["FSLDIR"], "etc", "fslversion").read_text().split(":")[0].strip()
    except (KeyError, OSError, ValueError):
        return "unknown"


def is_shelled(bvals: np.ndarray) -> bool:
    """Whether most weighted volumes lie on a few narrow shells, as eddy's model needs."""
    weighted = bvals[bvals > B0_LIMIT]
    shells = GradientTable(weighted, np.tile([1.0, 0, 0], (len(weighted), 1))).all_shells
    full = [weighted[shell.volumes] for shell in shells if len(shell.volumes) >= 6]
    narrow = [b for b in full if np.ptp(b) <= max(100, 0.1 * b.mean())]
    return 0 < len(narrow) <= 6 and sum(map(len, narrow)) >= 0.8 * len(weighted)


@dataclass(frozen=True)
class PhaseEncoding:
    """The voxel ``axis`` (0-2), its ``sign`` and the total ``readout`` time in seconds.

    BIDS makes them optional; an unknown sign or time is None.
    """

    axis: int
    sign: int | None
    readout: float | None

    def opposes(self, other: "PhaseEncoding") -> bool:
        """Whether both are known to run along one axis in opposite senses."""
        return self.axis == other.axis and {self.sign, other.sign} == {1, -1}

    def acqp_row(self, affine: np.ndarray) -> tuple[float, ...]:
        """Its row of an acqp file. Without topup, any sign and time give eddy the same result."""
        row = [0.0, 0.0, 0.0, self.readout or _NOMINAL_READOUT]
        mirrored = self.axis == 0 and np.linalg.det(affine[:3, :3]) > 0  # FSL then reverses x
        row[self.axis] = (self.sign or 1) * (-1.0 if mirrored else 1.0)
        return tuple(row)


def phase_encoding(sidecar: Mapping[str, Any]) -> PhaseEncoding | None:
    """What a BIDS sidecar says of the phase encoding; None if it does not even name the axis."""
    for key in ("PhaseEncodingDirection", "PhaseEncodingAxis"):
        text = str(sidecar.get(key, "")).strip().lower()
        letter = text.strip("+-")
        if letter in {*"ijkxyz"}:
            sign = None if key == "PhaseEncodingAxis" else -1 if "-" in text else 1
            return PhaseEncoding("ijkxyz".index(letter) % 3, sign, _readout_time(sidecar))
    return None


def slice_axis(sidecar: Mapping[str, Any]) -> int:
    """The voxel axis across the slices: the third, unless the sidecar says or implies another."""
    letter = str(sidecar.get("SliceEncodingDirection", "")).strip("+- ").lower()
    if letter in {*"ijk"}:
        return "ijk".index(letter)
    encoding = phase_encoding(sidecar)
    return 1 if encoding and encoding.axis == 2 else 2


def is_partial_fourier(sidecar: Mapping[str, Any]) -> bool:
    """Whether the sidecar says that only a part of k-space was sampled."""
    return (_positive(sidecar.get("PartialFourier")) or 1) < 1


def _readout_time(sidecar: Mapping[str, Any]) -> float | None:
    lines = _positive(sidecar.get("ReconMatrixPE"))
    for prefix in ("", "Estimated"):
        if total := _positive(sidecar.get(f"{prefix}TotalReadoutTime")):
            return total
        if lines and (spacing := _positive(sidecar.get(f"{prefix}EffectiveEchoSpacing"))):
            return spacing * (lines - 1)
    return None


def _positive(value: Any) -> float | None:
    try:
        return float(value) if 0 < float(value) < np.inf else None
    except (TypeError, ValueError):
        return None
