"""The figures that are drawn from images and streamlines."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from hardiflow.errors import InputError
from hardiflow.io.images import load_mask, open_image
from hardiflow.io.tractograms import iterate_batches
from hardiflow.reports.curves import published_table
from hardiflow.reports.glyphs import draw_glyphs, find_crossing
from hardiflow.reports.layout import Figure, Scale, Strip, Tile
from hardiflow.reports.results import Results, branch_label
from hardiflow.reports.slices import EMBER, GREY, Slicer, View, bright_end, colour, cut, outline
from hardiflow.reports.tracts import Segments, draw_segments, sample_streamlines

_COLOURS = "Red is left-right, green front-back and blue up-down."
_MOST_POINTS = 900_000  # of the streamlines that are drawn
_SLAB_MM = 8.0
_LOWER_SHELL = re.compile(r"desc-(\w*B|b)\d+_")


class Pictures:
    """Draws the figures of one scan; one whose images were not made is left out."""

    def __init__(self, results: Results) -> None:
        self._results = results

    def mask(self) -> Iterator[Figure]:
        """The mask's outline on the b0, with room around it to show what it missed."""
        if self._b0 is None:
            return
        slicer = Slicer(*self._grid, margin=16)
        b0 = slicer.upright(self._b0)
        top = bright_end(b0[slicer.mask], 98)

        def tiles(view: View, count: int, spread: float) -> list[Tile]:
            return [
                slicer.tile(
                    colour(cut(b0, view, level).clip(0) ** 0.75, GREY, top**0.75),
                    *(view, level, outline(cut(slicer.mask, view, level))),
                )
                for level in slicer.levels(view, count, spread=spread)
            ]

        main, *others = slicer.views
        rows = [tiles(main, 7, 0.84), [tile for view in others for tile in tiles(view, 3, 0.5)]]
        sides = " \N{MULTIPLICATION SIGN} ".join(f"{side:.3g}" for side in slicer.spacing)
        tilt = f", tilted by {slicer.tilt:.0f}°" if slicer.tilt >= 3 else ""
        yield Figure(
            "Mask on the b = 0 image",
            "The outline should hold all of the brain or phantom, and neither eyes nor scalp. "
            f"Slices are the scan's own: voxels of {sides} mm{tilt}.",
            [Strip(row) for row in rows if row],
        )

    def noise(self) -> Iterator[Figure]:
        """The noise map, and the SNR that follows from it."""
        product = self._results.product("*param-sigma_*")
        if product is None:
            return
        sigma = self._slicer.upright(product.voxels)
        strips = self._maps([("Noise", sigma)])
        if self._b0 is not None:
            snr = self._slicer.upright(self._b0) / np.where(sigma > 0, sigma, np.inf)
            strips += self._maps([("SNR of the b = 0 image", snr)])
        yield Figure(
            "Noise",
            "The standard deviation of the raw scan's noise should vary smoothly, as the coils' "
            "sensitivity does. Sharp anatomy in it means that signal was taken for noise.",
            strips,
        )

    def colour_fa(self) -> Iterator[Figure]:
        """The tensor's direction, as bright as its anisotropy."""
        if self._results.product("*tensor_param-dec_*"):
            tiles = [self._colour_tile(*place) for place in self._slicer.overview()]
            yield Figure(
                "Colour FA",
                f"{_COLOURS} In a brain the corpus callosum is red and the corticospinal tract "
                f"blue. Full brightness is an FA of {self._fa_top:.2f}.",
                [Strip(tiles)],
            )

    def signal_maps(self) -> Iterator[Figure]:
        """The GFA and uncertainty of each fit of the signal, on one scale."""
        for param, title, caption, colours in (
            ("gfa", "Generalised FA", "White matter should stand out from the rest.", GREY),
            ("sd", "Uncertainty", "The posterior standard deviation of S/S0.", EMBER),
            ("terms", "Significant terms", "Harmonics that elimination kept.", EMBER),
        ):
            products = self._results.products(f"model-sh_param-{param}_*")
            images = [
                (branch_label(product.record), self._slicer.upright(product.voxels))
                for product in products
                if not _LOWER_SHELL.search(product.name)
            ]
            if images:
                strips = self._maps(images, colours)
                yield Figure(title, f"Of the highest shell's fitted signal. {caption}", strips)

    def glyphs(self) -> Iterator[Figure]:
        """Each method's distributions, in one region where fibres cross."""
        fods = self._results.products("*param-fod_*")
        peaks = self._results.product("*param-peaks_*")
        if not (fods and peaks):
            return
        slicer = self._slicer
        view, level, window = find_crossing(slicer, slicer.upright(peaks.voxels), self._fa)
        backdrop = 0.22 * (cut(self._fa, view, level)[window] / self._fa_top).clip(0, 1)
        size = 44 if len(fods) == 1 else max(round(min(32, 64 / np.sqrt(len(fods)))), 8)
        strips = []
        for fod in fods:
            series = cut(slicer.upright(fod.voxels), view, level)[window]
            pixels = draw_glyphs(series, backdrop, slicer, view, size=size)
            tile = Tile(pixels, pixels.shape[1] / pixels.shape[0], view.sides)
            strips.append(Strip([tile], branch_label(fod.record)))
        box = np.zeros(cut(slicer.mask, view, level).shape, bool)
        box[window] = True
        locator = replace(self._colour_tile(view, level), outline=outline(box))
        yield Figure(
            "Fibre orientations in a crossing region",
            f"The box on this {view.name} slice holds the most crossings. Lobes should line up "
            "from voxel to voxel and follow the bundles; if they lie across a curved bundle, a "
            "gradient axis is flipped. Each method has its own scale, less any isotropic floor.",
            strips,
            abreast=len(strips) > 1,
            locator=locator,
        )

    def streamlines(self) -> Iterator[Figure]:
        """Each tractogram from three sides, and in three slabs."""
        products = self._results.products("*_tractogram.*")
        if not products:
            return
        slicer, share = self._slicer, 1 / np.sqrt(len(products))
        height = round(
            560 * min(1, 1.3 * share) / slicer.size.max() * slicer.size[slicer.views[0].up]
        )
        whole, slabs = [], []
        for product in products:
            lines = sample_streamlines(iterate_batches(product.path), round(_MOST_POINTS * share))
            segments, label = Segments.of(lines, slicer), branch_label(product.record)
            # The sample is in random order, so its start is a thinner sample.
            few = segments[: round(0.4 * _MOST_POINTS * share)]
            whole.append(Strip(self._views(few, height), label))
            if len(slicer.views) > 1:
                slabs.append(Strip([self._slab(segments, v, height) for v in slicer.views], label))
        yield Figure("Streamlines", f"A random sample of the streamlines. {_COLOURS}", whole)
        if slabs:
            yield Figure(
                "Streamlines in slabs",
                f"Those within {_SLAB_MM / 2:.0f} mm of a slice, over the FA. They should fill the "
                "white matter and stay out of the ventricles.",
                slabs,
            )

    def _views(self, segments: Segments, height: int) -> list[Tile]:
        slicer = self._slicer
        return [
            slicer.tile(draw_segments(segments, slicer, view, height=height), view, None)
            for view in slicer.views
        ]

    def _slab(self, segments: Segments, view: View, height: int) -> Tile:
        slicer = self._slicer
        level = slicer.levels(view, 2, spread=0.1)[-1]
        middle = (level + 0.5) * slicer.spacing[view.through]
        inside = segments[np.abs(segments.starts[:, view.through] - middle) <= _SLAB_MM / 2]
        fa = cut(self._fa, view, level) / self._fa_top
        backdrop = 0.1 * cut(slicer.mask, view, level) + 0.3 * fa.clip(0, 1)
        pixels = draw_segments(inside, slicer, view, height=height, backdrop=backdrop)
        return slicer.tile(pixels, view, level)

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        product = self._results.product("*_mask.nii*")
        if product is None:
            raise InputError("no record publishes a mask")
        return load_mask(product.path), open_image(product.path).affine

    @cached_property
    def _slicer(self) -> Slicer:
        return Slicer(*self._grid)

    @cached_property
    def _b0(self) -> np.ndarray | None:
        table, image = published_table(self._results), self._results.product("*preproc_dwi.nii*")
        if table is None or image is None or not table.is_b0.any():
            return None
        volumes, stored = np.flatnonzero(table.is_b0)[:8], open_image(image.path).dataobj
        return np.mean([stored[..., int(volume)] for volume in volumes], axis=0, dtype=np.float32)

    @cached_property
    def _fa(self) -> np.ndarray:
        product = self._results.product("*tensor_param-fa_*")
        fa = self._slicer.upright(product.voxels) if product else 0.5 * self._slicer.mask
        return np.array(fa, np.float32, order="C")

    @cached_property
    def _fa_top(self) -> float:
        return bright_end(self._fa[self._slicer.mask], 98)

    def _colour_tile(self, view: View, level: int) -> Tile:
        product = self._results.product("*tensor_param-dec_*")
        image = self._slicer.upright(product.voxels) if product else np.stack([self._fa] * 3, -1)
        pixels = np.abs(cut(image, view, level)) / self._fa_top
        return self._slicer.tile(pixels**0.85, view, level)

    def _maps(
        self, images: list[tuple[str, np.ndarray]], colours: tuple[str, ...] = EMBER
    ) -> list[Strip]:
        """A strip for each labelled upright image, within the mask and all on one scale."""
        slicer, places = self._slicer, self._slicer.overview()
        planes = [
            [cut(image, *place) * cut(slicer.mask, *place) for place in places]
            for _, image in images
        ]
        top = bright_end(np.concatenate([plane.ravel() for row in planes for plane in row]))
        return [
            Strip(
                [
                    slicer.tile(colour(p, colours, top), *at)
                    for p, at in zip(row, places, strict=True)
                ],
                label,
                Scale(colours, top),
            )
            for (label, _), row in zip(images, planes, strict=True)
        ]
