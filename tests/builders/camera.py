"""A lab scanner of a screen and a camera: 8-bit pictures of a round, shaded field without flats."""

import astra
import imagecodecs
import numpy as np

from tests.builders import phantoms

# Per half width of the image: a tube, a wire in it, and two beads.
SHAPES = np.array([
    [1.2, 0.6, 0.33, 0.33, 0.1, 0.04, 0], [-0.7, 0.5, 0.25, 0.25, 0.1, 0.04, 0],
    [9, 0.45, 0.015, 0.015, 0.1, 0.1, 0.06], [3, 0.05, 0.05, 0.05, -0.1, -0.1, 0.05],
    [3, 0.06, 0.06, 0.06, 0.3, 0.05, -0.12],
])  # fmt: skip


def write_pictures(folder, side, views, drawn=256):
    """Write JPEG files, whose shadows are exact at `drawn` pixels a side and then enlarged."""
    angles, times = np.arange(views) * 2 * np.pi / views, side // drawn
    beam = astra.create_proj_geom("cone", 1, 1, drawn, drawn, angles, 4 * drawn, 0)
    passed = np.exp(-phantoms.cone_integrals(SHAPES, drawn / 2, beam) / (drawn / 2)).astype("f4")
    rng, radii = np.random.default_rng(0), np.hypot(*np.indices((side, side)) / side * 2 - 1)
    light = np.float32(8 + 215 * (1 - 0.3 * radii**2) / (1 + np.exp(70 * (radii - 0.97))))
    hot = np.float32((rng.random(light.shape) < 0.002) * rng.exponential(25, light.shape))
    folder.mkdir()
    for number in range(views):
        counts = light * passed[:, number].repeat(times, 0).repeat(times, 1) + hot
        counts += 1.5 * rng.standard_normal(light.shape, "f4")
        picture = counts.round().clip(0, 255).astype("u1")
        imagecodecs.imwrite(folder / f"view_{number:03}.jpg", picture, level=90)
    return folder
