"""Faultless scans, drawn at random: objects, orbits, orders of the views, and noise."""

from typing import NamedTuple

import astra
import numpy as np
from scipy import ndimage

import astra_wmg
from tests.builders import orbits, phantoms
from tests.builders.scans import Scan, add_noise, error

OBJECTS = ("small", "fitting", "overhanging", "off centre", "round", "long")
ORBITS = ("half turn", "full turn", "fan", "short fan", "wedge", "offset", "belt", "cone", "helix")
ORDERS = ("sorted", "backward", "shuffled", "interlaced")
NOISES = (0, 0.003, 0.01, 0.03)


class Draw(NamedTuple):
    """A scan, and the words that say what was drawn."""

    scan: Scan
    name: str


def _ellipses(kind: str, rng: np.random.Generator) -> np.ndarray:
    """Return a body with inclusions, in half widths of the grid."""
    radius, aside, squeeze = {
        "small": (rng.uniform(0.1, 0.3), rng.uniform(0, 0.5), rng.uniform(0.6, 1)),
        "fitting": (rng.uniform(0.6, 0.85), rng.uniform(0, 0.1), rng.uniform(0.7, 1)),
        "overhanging": (rng.uniform(1.05, 1.9), rng.uniform(0, 0.3), rng.uniform(0.7, 1)),
        "off centre": (rng.uniform(0.6, 0.95), rng.uniform(0.2, 0.6), rng.uniform(0.8, 1)),
        "round": (rng.uniform(0.4, 0.9), 0, 1),
        "long": (rng.uniform(0.9, 1.8), rng.uniform(0, 0.2), rng.uniform(0.15, 0.4)),
    }[kind]
    centre, degrees = aside * np.exp(2j * np.pi * rng.random()), rng.uniform(0, 180)
    shapes = [[1, radius, squeeze * radius, centre.real, centre.imag, degrees]]
    if kind == "round":  # Layers and perhaps a wire, all of which stand still on the detector.
        for size in (*rng.uniform(0.1, 0.9, rng.integers(4)) * radius, 0.03)[: rng.integers(5)]:
            shapes.append([rng.choice([-0.25, 0.5]), size, size, 0, 0, 0])
    for _ in range(rng.integers(3 if kind == "round" else 16)):
        spot = 0.7 * radius * rng.random() ** 0.5 * np.exp(2j * np.pi * rng.random())
        spot = centre + (spot.real + 1j * squeeze * spot.imag) * np.exp(1j * np.deg2rad(degrees))
        size = squeeze * radius * rng.uniform(0.03, 0.2)
        value, thin = rng.choice([-0.4, 0.3, 1]), rng.uniform(0.4, 1)
        shapes.append([value, size, thin * size, spot.real, spot.imag, rng.uniform(0, 180)])
    return np.array(shapes)


def _plane_vectors(orbit: str, size: int, views: int) -> tuple[str, int, np.ndarray]:
    """Return the type of a 2D geometry, its columns and its vectors."""
    if orbit == "belt":
        vectors = np.tile([0, 1.3 * size, 0, -0.9 * size, 2, 0], (views, 1))
        vectors[:, [0, 2]] += np.linspace(-2, 2, views)[:, None] * size
        return "fanflat_vec", 2 * size, vectors
    degrees = {"half turn": 180, "short fan": 215, "wedge": 120}.get(orbit, 360)
    angles = np.deg2rad(np.linspace(0, degrees, views, endpoint=False))
    columns = round(0.62 * size) if orbit == "offset" else size
    if "fan" in orbit:
        circle = astra.create_proj_geom("fanflat", 1.55, size, angles, 2 * size, size)
    else:
        circle = astra.create_proj_geom("parallel", 1, columns, angles)
    moved = astra.geom_postalignment(circle, (size - columns) / 2)
    return moved["type"], columns, moved["Vectors"]


def _slice(orbit: str, shapes: np.ndarray, rng: np.random.Generator) -> Scan:
    size = int(rng.choice([64, 96, 128, 160]))
    kind, columns, vectors = _plane_vectors(orbit, size, round(size * rng.uniform(0.4, 1.5)))
    fine = astra.create_proj_geom(kind, 3 * columns, vectors / [1, 1, 1, 1, 3, 3])
    data = phantoms.line_integrals(shapes, size / 2, fine).reshape(-1, columns, 3).mean(axis=2)
    geometries = astra.create_proj_geom(kind, columns, vectors), astra.create_vol_geom(size, size)
    return Scan(data, *geometries, phantoms.pixel_means(shapes, size / 2, size))


def _volume(orbit: str, shapes: np.ndarray, tall: bool, rng: np.random.Generator) -> Scan:
    size, turns = 36, 3 if orbit == "helix" else 1
    rows, views = size // turns, turns * int(rng.integers(40, 70))
    angles = np.linspace(0, 2 * np.pi * turns, views, endpoint=False)
    circle = astra.create_proj_geom("cone", 1.5, 1.5, rows, size, angles, 3 * size, 1.5 * size)
    vectors = astra.geom_2vec(circle)["Vectors"]
    vectors[:, [2, 5]] += (turns > 1) * np.linspace(-0.5, 0.5, views)[:, None] * size
    value, wide, deep, x, y, _ = shapes.T
    height = np.append(3 if tall else rng.uniform(0.3, 0.85), wide[1:])
    level = np.append(0, rng.uniform(-0.5, 0.5, len(x) - 1) * min(height[0], 1))
    solids = np.column_stack([value, height, deep, wide, level, y, x])
    halves = vectors / np.repeat([1, 2], 6)
    fine = astra.create_proj_geom("cone_vec", 2 * rows, 2 * size, halves)
    data = phantoms.cone_integrals(solids, size / 2, fine).reshape(rows, 2, views, size, 2)
    proj_geom = astra.create_proj_geom("cone_vec", rows, size, vectors)
    truth = phantoms.voxel_means(solids, (size,) * 3, 3)
    return Scan(data.mean(axis=(1, 4)), proj_geom, astra.create_vol_geom(size, size, size), truth)


def draw(seed: int) -> Draw:
    """Return the faultless scan of a seed. Its data are exact integrals, with or without noise."""
    rng = np.random.default_rng(seed)
    kind, orbit, order = (str(rng.choice(each)) for each in (OBJECTS, ORBITS, ORDERS))
    shapes, noise = _ellipses(kind, rng), float(rng.choice(NOISES))
    if orbit in ("cone", "helix"):
        scan = _volume(orbit, shapes, kind == "long" or rng.random() < 0.3, rng)
    else:
        scan = _slice(orbit, shapes, rng)
    data = add_noise(scan.sinogram, noise, poisson=rng.random() < 0.5, seed=seed)
    views = np.arange(data.shape[-2])
    views = {
        "sorted": views,
        "backward": views[::-1],
        "shuffled": rng.permutation(views),
        "interlaced": np.argsort(views % 8, kind="stable"),
    }[order]
    scan = Scan(data, scan.proj_geom, scan.vol_geom, scan.truth).views(views)
    return Draw(scan, f"{kind}, {orbit}, {order}, noise {noise:g}")


SCRIPTS = ("other orbit", "lower bound", "start")


def draw_script(kind: str, seed: int) -> tuple[Scan, dict]:
    """Return a faultless scan, and the keywords of a script that does more than the plainest."""
    rng = np.random.default_rng(seed)
    if kind == "other orbit":
        orbit, noise = str(rng.choice(orbits.ORBITS)), float(rng.choice(NOISES))
        return orbits.scan_of(orbit, 32, rng.random() < 0.5, noise, seed), {}
    scan = draw(seed).scan
    if kind == "lower bound":  # Pores that overlap would break a bound of 0.
        return scan, {"min_value": min(float(scan.truth.min()), 0.0)}
    earlier = ndimage.gaussian_filter(scan.truth, rng.uniform(0, 1.5)) * rng.uniform(0.8, 1.2)
    return scan, {"x0": earlier + rng.normal(0, rng.choice(NOISES), earlier.shape)}


def harm(scan: Scan, penalty: str, **keywords) -> tuple[float, astra_wmg.Result]:
    """Return the default's error over that of a run without repairs, and the default's result."""
    default = astra_wmg.reconstruct(*scan.arguments, penalty=penalty, **keywords)
    if not (default.rings or default.beam_hardening):
        return 1.0, default
    plain = astra_wmg.reconstruct(
        *scan.arguments, penalty=penalty, rings=False, beam_hardening=False, **keywords
    )
    seen = np.hypot(*np.ogrid[tuple(slice(-1, 1, n * 1j) for n in scan.truth.shape[-2:])]) < 0.95
    errors = [error(each.image[..., seen], scan.truth[..., seen]) for each in (default, plain)]
    return errors[0] / errors[1], default
