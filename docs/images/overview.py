"""Remake overview.png, the README's picture, from the results of a run.

    hardiflow DATA/brains OUT participant --participant-label philips
    python docs/images/overview.py OUT/sub-philips/dwi

The scan is from https://github.com/neurolabusc/dcm_qa_philips (BSD 2-Clause).
"""

import re
import sys
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

from hardiflow.reports import fibres
from hardiflow.reports.layout import Tile
from hardiflow.reports.results import Results

HEIGHT, GAP, BAND = 420, 16, 30
CREDIT = "Scan: neurolabusc/dcm_qa_philips (BSD-2)"


def panels(folder: Path) -> dict[str, Tile]:
    products = [
        {"Path": str(path), "Name": path.name}
        for path in sorted(folder.iterdir())
        if path.suffix != ".json"
    ]
    results = Results([{"Products": products}])
    glyphs, tracts = next(fibres.glyphs(results)), next(fibres.streamlines(results))
    assert glyphs.locator is not None
    return {
        "Colour FA": glyphs.locator,
        "Fibre orientations in the box": glyphs.strips[0].tiles[0],
        "Streamlines": tracts.strips[0].tiles[-1],
    }


def compose(tiles: dict[str, Tile]) -> Image.Image:
    widths = [round(HEIGHT * tile.aspect) for tile in tiles.values()]
    picture = Image.new("RGB", (sum(widths) + GAP * (len(widths) + 1), HEIGHT + 2 * BAND))
    pen, left = ImageDraw.Draw(picture), GAP
    large, small = ImageFont.load_default(16), ImageFont.load_default(12)
    for (title, tile), width in zip(tiles.items(), widths, strict=True):
        picture.paste(tile.image.resize((width, HEIGHT), Image.Resampling.LANCZOS), (left, BAND))
        pen.text((left + width / 2, 8), title, "white", large, "mt")
        pen.text((left + 2, 12), tile.sides[0], "#a9b4c0", small, "lt")
        pen.text((left + width - 2, 12), tile.sides[1], "#a9b4c0", small, "rt")
        if tile.outline:
            x0, y0, x1, y1 = box_of(tile)
            corners = (left + x0 * width, BAND + y0 * HEIGHT, left + x1 * width, BAND + y1 * HEIGHT)
            pen.rectangle(corners, outline="#ffb000", width=2)
        left += width + GAP
    pen.text((picture.width - GAP, picture.height - 8), CREDIT, "#a9b4c0", small, "rb")
    return picture


def box_of(tile: Tile) -> tuple[float, float, float, float]:
    """The corners of a tile's rectangular outline, as fractions of its size."""
    x, y = zip(*(map(int, at) for at in re.findall(r"M(\d+) (\d+)", tile.outline)), strict=True)
    rows, columns = tile.pixels.shape[:2]
    return min(x) / columns, min(y) / rows, max(x) / columns, max(y) / rows


if __name__ == "__main__":
    overview = compose(panels(Path(sys.argv[1])))
    # A palette keeps the file under 300 kB.
    overview.quantize(256, Image.Quantize.MEDIANCUT, kmeans=2).save(
        Path(__file__).with_suffix(".png"), optimize=True
    )
