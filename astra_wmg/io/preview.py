"""A picture of a finished reconstruction."""

from pathlib import Path

import numpy as np

from ..runtime.vectors import Array


def write_preview(path: Path, volume: Array, first_slice: int, residuals: Array) -> None:
    """Draw up to three slices and the convergence as a PNG."""
    from matplotlib.figure import Figure

    shown = sorted({int(share * len(volume)) for share in (0.25, 0.5, 0.75)})
    panels = len(shown) + (residuals.size > 0)
    figure = Figure(figsize=(4.2 * panels, 4.2), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    low, high = np.percentile(volume[shown], [0.2, 99.8])
    for panel, index in zip(axes, shown, strict=False):
        panel.imshow(volume[index], cmap="gray", vmin=low, vmax=high)
        panel.set(title=f"slice {first_slice + index}", xticks=[], yticks=[])
    if residuals.size:
        axes[-1].plot(np.arange(1, residuals.size + 1), residuals, marker=".")
        axes[-1].set(title="convergence", xlabel="iteration", ylabel="norm of b - W x")
        axes[-1].locator_params(axis="x", integer=True)
    figure.savefig(path, format="png", dpi=110)
