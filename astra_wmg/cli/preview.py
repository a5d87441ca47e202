"""A picture of a reconstruction."""

from collections.abc import Sequence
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
# An image fills at least this share of its panel.
_FILLED = 0.85

# A title, a picture, and the height of its pixels over their width.
Cut = tuple[str, Array, float]


def _cuts(volume: Array, spacing: tuple[float, float, float], first_slice: int) -> list[Cut]:
    """Return the cuts through the middle."""
    slices, rows, columns = (size // 2 for size in volume.shape)
    cuts = [(f"slice {first_slice + slices}", np.array(volume[slices]), 1.0)]
    tall = spacing[0] / spacing[2]
    if len(volume) > 1:
        cuts.append((f"row {rows}", np.array(volume[:, rows]), tall))
        # One slice at a time, so that no more of a file is in memory at once.
        cuts.append((f"column {columns}", np.array([each[:, columns] for each in volume]), tall))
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


def _draw_cuts(figure: Any, axes: Any, cuts: Sequence[Cut], layout: Layout) -> None:
    """Draw some cuts on one grey scale. The first has a scale bar, for the pixels of `layout`."""
    low, high = np.percentile(
        np.concatenate([cut.ravel() for _, cut, _ in cuts]), _GREY_PERCENTILES
    )
    for panel, (title, cut, aspect) in zip(axes, cuts, strict=True):
        picture = panel.imshow(cut, cmap="gray", vmin=low, vmax=high, aspect=aspect)
        panel.set(xticks=[], yticks=[])
        panel.set_title(title, parse_math=False)
    _add_scale_bar(axes[0], layout)
    unit = next((name for name, size in MILLIMETRES.items() if size == layout.millimetres), None)
    figure.colorbar(
        picture, ax=axes, shrink=0.8, label=f"attenuation per {unit or 'unit of length'}"
    )


def _figure(panels: int) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(_PANEL * panels + 1, _PANEL), layout="constrained")
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def _save(figure: Any, path: Path, pixels: int) -> None:
    """Save with at least one dot for each of so many pixels across a panel."""
    dots = max(_DOTS_PER_INCH, pixels / (_PANEL * _FILLED))
    figure.savefig(path, format=PREVIEW_SUFFIX[1:], dpi=dots)


def write_preview(
    path: Path,
    volume: Array,
    layout: Layout,
    first_slice: int,
    convergence: tuple[Array, float] | None = None,
    detail: tuple[str, Array] | None = None,
) -> None:
    """Draw three orthogonal cuts as a PNG, with the convergence or with a part at full size."""
    cuts = _cuts(volume, layout.spacing, first_slice) + ([(*detail, 1.0)] if detail else [])
    convergence = convergence if convergence and convergence[0].size else None
    figure, axes = _figure(len(cuts) + bool(convergence))
    _draw_cuts(figure, axes[: len(cuts)], cuts, layout)
    if convergence:
        _draw_convergence(axes[-1], *convergence)
    _save(figure, path, max(detail[1].shape) if detail else 0)


def write_comparison(path: Path, panels: Sequence[tuple[str, Array, Layout]]) -> None:
    """Draw some slices side by side, each with its title and at its full resolution."""
    figure, axes = _figure(len(panels))
    _draw_cuts(figure, axes, [(title, image, 1.0) for title, image, _ in panels], panels[0][2])
    _save(figure, path, max(max(image.shape) for _, image, _ in panels))
