"""A picture of a finished reconstruction."""

from pathlib import Path

import numpy as np

from ..runtime.vectors import Array


def write_preview(
    path: Path, volume: Array, first_slice: int, distances: Array, tolerance: float
) -> None:
    """Draw up to three slices and the convergence as a PNG."""
    from matplotlib.figure import Figure

    shown = sorted({int(share * len(volume)) for share in (0.25, 0.5, 0.75)})
    panels = len(shown) + (distances.size > 0)
    figure = Figure(figsize=(4.2 * panels, 4.2), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    low, high = np.percentile(volume[shown], [0.2, 99.8])
    for panel, index in zip(axes, shown, strict=False):
        picture = panel.imshow(volume[index], cmap="gray", vmin=low, vmax=high)
        panel.set(title=f"slice {first_slice + index}", xticks=[], yticks=[])
    figure.colorbar(picture, ax=axes[: len(shown)], shrink=0.8)
    if distances.size:
        # The first estimates scatter. The distance only falls, so a later one corrects them.
        falling = np.maximum.accumulate(np.nan_to_num(distances, posinf=0)[::-1])[::-1]
        distances = np.where(np.isfinite(distances), falling, np.nan)
        axes[-1].semilogy(np.arange(1, distances.size + 1), distances, marker="o")
        if tolerance:
            axes[-1].axhline(tolerance, color="gray", linestyle="--", label="tolerance")
            axes[-1].legend()
        axes[-1].set(title="estimated distance from the solution", xlabel="iteration")
        axes[-1].set_xlim(0, distances.size + 1)
        axes[-1].locator_params(axis="x", integer=True)
    figure.savefig(path, format="png", dpi=110)
