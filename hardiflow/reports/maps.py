"""The figures that are slices of images."""

import re
from collections.abc import Iterator

import numpy as np

from hardiflow.reports.branches import branch_label
from hardiflow.reports.layout import Figure, Scale, Strip, Tile
from hardiflow.reports.results import Results
from hardiflow.reports.slices import EMBER, GREY, Slicer, View, bright_end, colour, cut, outline

DIRECTION_COLOURS = "Red is left-right, green front-back and blue up-down."

_LOWER_SHELL = re.compile(r"desc-(\w*B|b)\d+_")


def mask(results: Results) -> Iterator[Figure]:
    """The mask's outline on the b0, with room around it to show what it missed."""
    if results.b0 is None:
        return
    slicer = Slicer(*results.grid, margin=16)
    b0 = slicer.upright(results.b0)
    top = bright_end(b0[slicer.mask], 99.5)

    def tile(view: View, level: int) -> Tile:
        pixels = colour(cut(b0, view, level).clip(0) ** 0.75, GREY, top**0.75)
        return slicer.tile(pixels, view, level, outline(cut(slicer.mask, view, level)))

    main, *others = slicer.views
    rows = [
        [tile(main, level) for level in slicer.levels(main, 7, spread=0.88)],
        [tile(view, level) for view in others for level in slicer.levels(view, 3, spread=0.5)],
    ]
    sides = " \N{MULTIPLICATION SIGN} ".join(f"{side:.3g}" for side in slicer.spacing)
    tilt = f", tilted by {slicer.tilt:.0f}°" if slicer.tilt >= 3 else ""
    yield Figure(
        "Mask on the b = 0 image",
        "The outline should hold all of the brain or phantom, and neither eyes nor scalp. "
        f"Slices are the scan's own: voxels of {sides} mm{tilt}.",
        [Strip(row) for row in rows if row],
    )


def noise(results: Results) -> Iterator[Figure]:
    """The noise map, and the SNR that follows from it."""
    product = results.product("*param-sigma_*")
    if product is None:
        return
    slicer = results.slicer
    sigma = slicer.upright(product.voxels)
    strips = _on_one_scale(slicer, [("Noise", sigma)], EMBER)
    if results.b0 is not None:
        snr = slicer.upright(results.b0) / np.where(sigma > 0, sigma, np.inf)
        strips += _on_one_scale(slicer, [("SNR of the b = 0 image", snr)], EMBER)
    yield Figure(
        "Noise",
        "The standard deviation of the raw scan's noise should vary smoothly, as the coils' "
        "sensitivity does. Sharp anatomy in it means that signal was taken for noise.",
        strips,
    )


def colour_fa(results: Results) -> Iterator[Figure]:
    """The tensor's direction, as bright as its anisotropy."""
    if results.product("*tensor_param-dec_*"):
        yield Figure(
            "Colour FA",
            f"{DIRECTION_COLOURS} In a brain the corpus callosum is red and the corticospinal "
            f"tract blue. Full brightness is an FA of {results.high_fa:.2f}.",
            [Strip([colour_tile(results, *place) for place in results.slicer.overview()])],
        )


def colour_tile(results: Results, view: View, level: int) -> Tile:
    """One slice of colour FA."""
    product, slicer = results.product("*tensor_param-dec_*"), results.slicer
    image = slicer.upright(product.voxels) if product else np.stack([results.fa] * 3, axis=3)
    return slicer.tile((np.abs(cut(image, view, level)) / results.high_fa) ** 0.85, view, level)


def signal_maps(results: Results) -> Iterator[Figure]:
    """The GFA and uncertainty of each fit of the signal."""
    for param, title, caption, colours in (
        ("gfa", "Generalised FA", "White matter should stand out from the rest.", GREY),
        ("sd", "Uncertainty", "The posterior standard deviation of S/S0.", EMBER),
        ("terms", "Significant terms", "How many harmonics the elimination kept.", EMBER),
    ):
        products = results.products(f"model-sh_param-{param}_*")
        source = "the highest shell's fitted signal"
        if not products:  # methods that take the measurements as they are
            products, source = results.products(f"*_param-{param}_*"), "the distributions"
        images = [
            (branch_label(product.record), results.slicer.upright(product.voxels))
            for product in products
            if not _LOWER_SHELL.search(product.name)
        ]
        if images:
            strips = _on_one_scale(results.slicer, images, colours)
            yield Figure(title, f"Of {source}. {caption}", strips, abreast=len(strips) > 2)


def tissues(results: Results) -> Iterator[Figure]:
    """The fractions of the methods that tell tissues apart."""
    strips = []
    for record in results.records:
        own = Results([record])
        products = [own.product(f"*_param-{tissue}_*") for tissue in ("csf", "gm", "wm")]
        if products[2] is None or products[:2] == [None, None]:
            continue
        slicer = results.slicer
        images = [slicer.upright(p.voxels) if p else 0 * slicer.mask for p in products]
        tiles = []
        for place in slicer.overview():
            parts = np.stack([cut(image, *place) for image in images], axis=2).clip(0)
            shares = parts / np.maximum(parts.sum(axis=2, keepdims=True), 1e-9)
            tiles.append(slicer.tile(shares, *place))
        strips.append(Strip(tiles, branch_label(record)))
    if strips:
        caption = "Each one's share of the signal: white matter blue, grey matter green, fluid red."
        yield Figure("Tissues", caption, strips, abreast=len(strips) > 2)


def _on_one_scale(
    slicer: Slicer, images: list[tuple[str, np.ndarray]], colours: tuple[str, ...]
) -> list[Strip]:
    """A strip for each labelled upright image, within the mask."""
    places = slicer.overview()
    rows = [[cut(image, *at) * cut(slicer.mask, *at) for at in places] for _, image in images]
    values = np.concatenate([plane.ravel() for row in rows for plane in row])
    top = max(bright_end(values), 1.6 * bright_end(values, 50))  # an even map stays mid-scale
    strips = []
    for (label, _), row in zip(images, rows, strict=True):
        pairs = zip(row, places, strict=True)
        tiles = [slicer.tile(colour(plane, colours, top), *at) for plane, at in pairs]
        strips.append(Strip(tiles, label, Scale(colours, top)))
    return strips
