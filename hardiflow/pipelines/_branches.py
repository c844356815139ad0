"""Which methods a scan runs, and which of them feed which."""

from collections.abc import Mapping
from dataclasses import dataclass

from hardiflow.choices.orientation import FODFS
from hardiflow.choices.row import Choice
from hardiflow.choices.signal import SIGNAL_FITS
from hardiflow.choices.tracking import TRACKERS
from hardiflow.errors import InputError
from hardiflow.methods.gradients import GradientTable
from hardiflow.settings import Settings

_FITTED_SIGNAL = {"sh_file", "sh_files", "s0_file", "estimator_file"}
_ORIENTATIONS = {"fod_file", "peaks_file"}


@dataclass(frozen=True)
class Branches:
    """The values of ``--signal-fit``, ``--fodf`` and ``--tracker`` for one scan."""

    signal_fits: tuple[str, ...]
    fodfs: tuple[str, ...]
    trackers: tuple[str, ...]


def choose_branches(settings: Settings, table: GradientTable) -> Branches:
    """Resolve ``auto``, and refuse a method that does not suit the gradient table."""
    automatic = "msmt" if len(table.shells) > 1 else "csd"
    fodfs = tuple(dict.fromkeys(automatic if name == "auto" else name for name in settings.fodf))
    trackers = tuple(name for name in settings.tracker if name != "none")
    _refuse_unsuitable("--fodf", FODFS, fodfs, table)
    _refuse_unsuitable("--tracker", TRACKERS, trackers, table)
    is_grid = not table.shells or not any(FODFS[name].needs_shells for name in fodfs)
    if is_grid and not any(map(takes_fitted_signal, fodfs)):
        return Branches((), fodfs, trackers)
    _refuse_unsuitable("--signal-fit", SIGNAL_FITS, settings.signal_fit, table)
    return Branches(settings.signal_fit, fodfs, trackers)


def takes_fitted_signal(fodf: str) -> bool:
    """Whether this method's result depends on ``--signal-fit``."""
    return bool(_FITTED_SIGNAL & _inputs_of(FODFS[fodf]))


def takes_response(fodf: str) -> bool:
    """Whether this method needs a fibre response."""
    return "response_file" in _inputs_of(FODFS[fodf])


def takes_tv(fodf: str) -> bool:
    """Whether ``--tv`` changes this method."""
    return "tv" in _inputs_of(FODFS[fodf])


def takes_orientations(tracker: str) -> bool:
    """Whether this tracker's result depends on ``--fodf``."""
    return bool(_ORIENTATIONS & _inputs_of(TRACKERS[tracker]))


def _inputs_of(row: Choice) -> set[str]:
    return set(row.load().input_spec.class_editable_traits())


def _refuse_unsuitable(
    flag: str, rows: Mapping[str, Choice], names: tuple[str, ...], table: GradientTable
) -> None:
    for name in names:
        if objection := rows[name].objection(table):
            raise InputError(f"{flag} {name} does not suit this scan: {objection}")
