"""Slices of a scan as people expect them, whatever the order and tilt of its voxel axes.

The voxels are only reordered, never resampled, so that thin slabs and slice artefacts show as
they are. The subject's left is on the left.
"""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

from hardiflow.reports.layout import Tile

GREY = ("#000000", "#ffffff")
EMBER = ("#000004", "#3b0f70", "#8c2981", "#de4968", "#fe9f6d", "#fcfdbf")

_THIN = 0.25  # a view narrower than this for its length shows nothing


@dataclass(frozen=True)
class View:
    """The RAS axes that point right, up and through the screen, and the edges' letters."""

    name: str
    right: int
    up: int
    through: int
    sides: str


AXIAL = View("axial", 0, 1, 2, "LRA")
CORONAL = View("coronal", 0, 2, 1, "LRS")
SAGITTAL = View("sagittal", 1, 2, 0, "PAS")
VIEWS = (AXIAL, CORONAL, SAGITTAL)


class Slicer:
    """Cuts the images of one grid, cropped to the mask and a margin in mm."""

    def __init__(self, mask: np.ndarray, affine: np.ndarray, *, margin: float = 5.0) -> None:
        self._order = io_orientation(affine)
        upright = apply_orientation(mask, self._order)
        self.affine = affine @ inv_ornt_aff(self._order, mask.shape)
        self.spacing = voxel_sizes(self.affine)
        extents = [np.flatnonzero(upright.any(axis=axes)) for axes in ((1, 2), (0, 2), (0, 1))]
        pads = np.ceil(margin / self.spacing).astype(int)
        self._box = tuple(
            slice(max(filled[0] - pad, 0), filled[-1] + 1 + pad)
            for filled, pad in zip(extents, pads, strict=True)
        )
        self.affine[:3, 3] = apply_affine(self.affine, [side.start for side in self._box])
        self.mask = np.ascontiguousarray(upright[self._box])
        self.size = self.spacing * self.mask.shape
        lengths = self.spacing * [filled[-1] + 1 - filled[0] for filled in extents]
        widths = {v: lengths[[v.right, v.up]] for v in VIEWS}
        ratios = {view: sides.min() / sides.max() for view, sides in widths.items()}
        #: The views worth showing: all three of a head, and one of a flat phantom.
        self.views = [v for v in ratios if ratios[v] >= min(_THIN, max(ratios.values()))]

    @property
    def axes(self) -> np.ndarray:
        """(3, 3) whose columns are the world directions of the upright voxel axes."""
        return self.affine[:3, :3] / self.spacing

    @property
    def tilt(self) -> float:
        """The largest angle in degrees between a voxel axis and its world axis."""
        return float(np.degrees(np.arccos(np.diag(self.axes).min().clip(-1, 1))))

    def upright(self, voxels: np.ndarray) -> np.ndarray:
        """A 3D or 4D image of the grid, cropped and with its axes in RAS order; not a copy."""
        return apply_orientation(voxels, self._order)[self._box]

    def levels(self, view: View, count: int, *, spread: float = 0.6) -> list[int]:
        """Up to ``count`` slices, evenly over the middle ``spread`` of the mask's extent."""
        areas = self.mask.sum(axis=(view.right, view.up))
        filled = np.flatnonzero(areas >= 0.08 * areas.max())  # so a long spinal cord draws none
        if len(filled) <= count:
            return filled.tolist()
        places = 0.5 + spread * (np.linspace(-0.5, 0.5, count) if count > 1 else np.zeros(1))
        return np.unique(filled[np.rint(places * (len(filled) - 1)).astype(int)]).tolist()

    def overview(self) -> list[tuple[View, int]]:
        """A few slices that together stand for the whole."""
        if len(self.views) == 1:
            return [(self.views[0], level) for level in self.levels(self.views[0], 3)]
        main, *others = self.views
        cuts = [(main, level) for level in self.levels(main, 3, spread=0.44)]
        return cuts + [(view, self.levels(view, 1)[0]) for view in others]

    def tile(self, pixels: np.ndarray, view: View, level: float | None, outline: str = "") -> Tile:
        """A picture of the whole field in this view, captioned with its place in the world."""
        caption = "" if level is None else self.place(view, level)
        aspect = self.size[view.right] / self.size[view.up]
        return Tile(pixels, aspect, view.sides, caption, outline)

    def place(self, view: View, level: float) -> str:
        """The world coordinate of a slice's centre, such as ``z = 12``."""
        centre = (np.array(self.mask.shape) - 1) / 2
        centre[view.through] = level
        where = round(apply_affine(self.affine, centre)[view.through])
        return f"{'xyz'[view.through]} = {where}".replace("-", "\N{MINUS SIGN}")


def cut(upright: np.ndarray, view: View, level: int) -> np.ndarray:
    """A slice of an upright image as (rows, columns, ...), top row first."""
    plane = np.moveaxis(upright, (view.through, view.up, view.right), (0, 1, 2))[level]
    return np.nan_to_num(np.array(plane[::-1], np.float32), posinf=0, neginf=0)


def colour(values: np.ndarray, colours: tuple[str, ...], top: float) -> np.ndarray:
    """(..., 3) from 0 to 1: values from zero to ``top`` on a scale through these colours."""
    stops = np.array([list(bytes.fromhex(name[1:])) for name in colours]) / 255
    places = np.linspace(0, top, len(stops))
    return np.stack([np.interp(values, places, channel) for channel in stops.T], axis=-1)


def bright_end(values: np.ndarray, percentile: float = 99) -> float:
    """A top for a colour scale, which a few extreme voxels do not set."""
    usable = values[np.isfinite(values) & (values > 0)]
    return float(np.percentile(usable, percentile)) if usable.size else 1.0


def outline(inside: np.ndarray) -> str:
    """An SVG path along the pixel edges that part a 2D mask from the rest."""
    strokes = []
    for plane, stroke in ((inside > 0, "M{1} {0}h{2}"), (inside.T > 0, "M{0} {1}v{2}")):
        padded = np.pad(plane, 1)
        edges = padded[1:] != padded[:-1]
        lines, places = np.nonzero(edges[:, 1:] != edges[:, :-1])
        runs = np.column_stack([lines[::2], places[::2], places[1::2] - places[::2]])
        strokes += [stroke.format(*run) for run in runs.tolist()]
    return "".join(strokes)
