"""See beam hardening in the masses of the views.

Parallel rays through a slice sum to the same mass from every direction. Hardening lowers long paths
the most, so the mass falls just where the sum of the squared line integrals rises.
"""

import numpy as np

from ..geometry import Geometry
from ..inputs.problem import Problem
from ..inputs.rows import read_rows
from ..runtime.vectors import Array
from .trial import FEWEST
from .views import END, Views, bridged

# This many views are enough to judge by.
_MOST_VIEWS = 200
# An end sees air if it reads under this share of the peak.
_AIR = 0.05
# The squares must explain this share of the masses' variance, which noise cannot do by chance.
_EXPLAINED = 0.85
# The masses must vary by this share, since sampling alone gives some variation.
_VARIES = 0.003
# The longest path must read this share too low, or the image would not show it.
_BENT = 0.05


def level_row(geometry: Geometry) -> int | None:
    """Return the detector row whose rays stay in one slice, if there is one."""
    if geometry.ndim == 2:
        return 0
    heights = geometry.vectors[:, 0, 0]
    if not geometry.divergent or geometry.rotation_axis != 0 or np.ptp(heights) > 0.5:
        return None
    row = np.median(geometry.pixels_of(np.array([heights[0], *geometry.origin[1:]]))[:, 0])
    return round(row) if 0 <= row <= geometry.detector[0] - 1 else None


def _parallel_sums(geometry: Geometry, row: int, views: Array, values: Array) -> Array:
    """Return the integrals of (views, columns, any) over sets of parallel rays."""
    geometry = geometry.of_views(views)
    # Parallel rays are evenly spaced, so two of them tell the width of all.
    points = geometry.points(row, np.arange(geometry.dimsd[-1] if geometry.divergent else 2))
    rays = np.broadcast_to(geometry.vectors[:, :1] - points * geometry.divergent, points.shape)
    flat = geometry.spacing * [0, 1j, 1]
    rays, places = rays @ flat, (points - geometry.origin) @ flat
    widths = np.abs(np.gradient((places * rays.conj()).imag / np.abs(rays), axis=1))
    if not geometry.divergent:
        return np.einsum("vck,v->vk", values, widths[:, 0])
    values = values * widths[..., None]
    turn = np.unwrap(np.angle(rays[:, 0]))
    angles = (turn[:, None] + np.angle(rays / rays[:, :1])) * np.sign(turn[-1] - turn[0])
    shared = angles[:, 0][(angles[:, 0] >= angles[0].max()) & (angles[:, 0] <= angles[-1].min())]
    sums = [
        sum(np.interp(shared, *each) for each in zip(angles.T, kind, strict=True))
        for kind in values.T
    ]
    return np.transpose(sums)


def hardening_shown(scan: Problem, views: Views) -> float:
    """Return the share by which hardening makes the views' masses differ, or 0 if it does not."""
    geometry, order = scan.geometry, views.order[:: -(-len(views.order) // _MOST_VIEWS)]
    if min(len(order), geometry.dimsd[-1]) < FEWEST or (row := level_row(geometry)) is None:
        return 0.0
    is_whole = scan.held or geometry.ndim == 2
    block, first = (
        (read_rows(scan), 0) if is_whole else (read_rows(scan.rows(slice(row, row + 1))), row)
    )
    lines = block.values[row - first, order].astype(float)
    if block.weights is not None:
        lines = bridged(lines, block.weights[row - first, order] > 0)
    end, peak = max(2, int(END * lines.shape[1])), lines.max()
    measured = lines[:, views.columns]
    air = np.array([measured[:, :end].mean(axis=1), measured[:, -end:].mean(axis=1)])
    if peak <= 0 or np.abs(air).max() > _AIR * peak:  # Matter leaves the detector.
        return 0.0
    lines /= peak
    sums = _parallel_sums(geometry, row, order, np.stack([lines, lines**2], axis=-1))
    if len(sums) < FEWEST or sums[:, 0].mean() <= 0:
        return 0.0
    (masses, both), (_, squares) = np.cov((sums / sums[:, 0].mean()).T)
    is_bent = -both > _BENT * squares and both**2 > _EXPLAINED * masses * squares
    return float(np.ptp(sums[:, 0]) / sums[:, 0].mean()) if is_bent and masses > _VARIES**2 else 0.0
