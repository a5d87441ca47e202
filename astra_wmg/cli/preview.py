"""A picture of a reconstruction."""

from pathlib import Path
from typing import Any

import numpy as np

from ..formats.base import Layout
from ..formats.lengths import MILLIMETRES
from ..runtime.vectors import Array

PREVIEW_SUFFIX = ".png"
# Each panel is a square of this many inches.
_PANEL = 4.2
# A panel then has about as many dots as a screen shows of a slice.
_DOTS_PER_INCH = 110
# The grey scale leaves out the few extreme values, which would make the rest look flat.
_GREY_PERCENTILES = (0.5, 99.5)


def _cuts(
    volume: Array, spacing: tuple[float, float, float], first_slice: int
) -> list[tuple[str, Array, float]]:
    """Return the title, the picture and the height of a pixel for each cut through the middle."""
    slices, rows, columns = (size // 2 for size in volume.shape)
    cuts = [(f"slice {first_slice + slices}", np.array(volume[slices]), spacing[1])]
    if len(volume) > 1:
        cuts.append((f"row {rows}", np.array(volume[:, rows]), spacing[0]))
        # One slice at a time, so that no more of a file is in memory at once.
        cuts.append(
            (f"column {columns}", np.array([each[:, columns] for each in volume]), spacing[0])
        )
    return cuts


def _add_scale_bar(panel: Any, layout: Layout) -> None:
    from matplotlib.ticker import AutoLocator, EngFormatter
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    pixel, (_, rows, columns) = layout.sizes("m")[2], layout.shape
    # The bar is as long as a step between the ticks of a ruler along the image.
    ticks = AutoLocator().tick_values(0, pixel * columns)
    length = float(np.diff(ticks)[0])
    bare = f"{length:g} {'pixels' if pixel == 1 else 'units'}"
    label, thickness = EngFormatter("m")(length) if layout.millimetres else bare, rows / 100
    panel.add_artist(
        AnchoredSizeBar(
            panel.transData, length / pixel, label, "lower right", size_vertical=thickness
        )
    )


def _draw_convergence(panel: Any, distances: Array, tolerance: float) -> None:
    # The first estimates scatter. The distance only falls, so a later one corrects them.
    falling = np.maximum.accumulate(np.nan_to_num(distances, posinf=0)[::-1])[::-1]
    distances = np.where(np.isfinite(distances), falling, np.nan)
    panel.semilogy(np.arange(1, distances.size + 1), distances, marker="o")
    if tolerance:
        panel.axhline(tolerance, color="gray", linestyle="--", label="tolerance")
        panel.legend()
    panel.set(title="estimated distance from the solution", xlabel="iteration")
    panel.set_xlim(0, distances.size + 1)
    panel.locator_params(axis="x", integer=True)


def write_preview(
    path: Path, volume: Array, layout: Layout, first_slice: int, distances: Array, tolerance: float
) -> None:
    """Draw three orthogonal cuts, a scale bar, the grey scale and the convergence as a PNG."""
    from matplotlib.figure import Figure

    cuts = _cuts(volume, layout.spacing, first_slice)
    panels = len(cuts) + (distances.size > 0)
    figure = Figure(figsize=(_PANEL * panels + 1, _PANEL), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    low, high = np.percentile(
        np.concatenate([cut.ravel() for _, cut, _ in cuts]), _GREY_PERCENTILES
    )
    for panel, (title, cut, height) in zip(axes, cuts, strict=False):
        picture = panel.imshow(
            cut, cmap="gray", vmin=low, vmax=high, aspect=height / layout.spacing[2]
        )
        panel.set(title=title, xticks=[], yticks=[])
    _add_scale_bar(axes[0], layout)
    unit = next((name for name, size in MILLIMETRES.items() if size == layout.millimetres), None)
    label = f"attenuation per {unit or 'unit of length'}"
    figure.colorbar(picture, ax=axes[: len(cuts)], shrink=0.8, label=label)
    if distances.size:
        _draw_convergence(axes[-1], distances, tolerance)
    figure.savefig(path, format=PREVIEW_SUFFIX[1:], dpi=_DOTS_PER_INCH)
