"""A picture of a reconstruction."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.output import Layout
from ..runtime.vectors import Array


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


def _length_unit(layout: Layout) -> tuple[str, float]:
    """Return a unit that suits the image's width, and a pixel's side in it."""
    if not layout.millimetres:
        return ("pixels" if layout.spacing[2] == 1 else "units"), layout.spacing[2]
    width = layout.sizes(1)[2] * layout.shape[2]
    name, unit = ("mm", 1.0) if width > 4 else ("um", 1e-3) if width > 4e-3 else ("nm", 1e-6)
    return name, layout.sizes(unit)[2]


def _add_scale_bar(panel: Any, layout: Layout) -> None:
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    name, pixel = _length_unit(layout)
    most = pixel * layout.shape[2] / 4
    power = 10.0 ** math.floor(math.log10(most))
    length = max(each * power for each in (1, 2, 5) if each * power <= most * (1 + 1e-9))
    label, thickness = f"{length:g} {name}", layout.shape[1] / 100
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
    figure = Figure(figsize=(4.2 * panels + 1, 4.2), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    low, high = np.percentile(np.concatenate([cut.ravel() for _, cut, _ in cuts]), [0.5, 99.5])
    for panel, (title, cut, height) in zip(axes, cuts, strict=False):
        picture = panel.imshow(
            cut, cmap="gray", vmin=low, vmax=high, aspect=height / layout.spacing[2]
        )
        panel.set(title=title, xticks=[], yticks=[])
    _add_scale_bar(axes[0], layout)
    unit = {1.0: "mm", 10.0: "cm", 1e3: "m", 1e-3: "um", 1e-6: "nm"}.get(layout.millimetres or 0)
    label = f"attenuation per {unit or 'unit of length'}"
    figure.colorbar(picture, ax=axes[: len(cuts)], shrink=0.8, label=label)
    if distances.size:
        _draw_convergence(axes[-1], distances, tolerance)
    figure.savefig(path, format="png", dpi=110)
