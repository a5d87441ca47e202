"""Phantoms and measured scans, for the benchmarks and the tests."""

import os
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import astra
import numpy as np

import astra_wmg
from tests.builders import phantoms

_HELSINKI_PIXEL = 0.14832


@dataclass(frozen=True)
class Scan:
    """A sinogram with its geometry, and the true image if that is known."""

    sinogram: np.ndarray
    proj_geom: dict
    vol_geom: dict
    truth: np.ndarray | None = None
    kernel: str | None = None

    @property
    def arguments(self) -> tuple:
        return self.sinogram, self.proj_geom, self.vol_geom

    def operator(self, **keywords: str) -> "astra_wmg.Projection":
        return astra_wmg.Projection(self.proj_geom, self.vol_geom, self.kernel, **keywords)

    def views(self, chosen: np.ndarray) -> "Scan":
        name = "Vectors" if "Vectors" in self.proj_geom else "ProjectionAngles"
        proj_geom = {**self.proj_geom, name: self.proj_geom[name][chosen]}
        sinogram = np.ascontiguousarray(self.sinogram[..., chosen, :])
        return replace(self, sinogram=sinogram, proj_geom=proj_geom)


def error(image: np.ndarray, reference: np.ndarray) -> float:
    """Return the relative distance in the Euclidean norm."""
    reference = np.asarray(reference, float).ravel()
    return float(np.linalg.norm(np.ravel(image) - reference) / np.linalg.norm(reference))


def shepp_logan(size: int) -> np.ndarray:
    data_id, image = astra.data2d.shepp_logan(astra.create_vol_geom(size, size))
    astra.data2d.delete(data_id)
    return image


def photograph(size: int) -> np.ndarray:
    """Return scikit-image's camera man inside the field of view."""
    import skimage.data
    import skimage.transform

    image = skimage.transform.resize(skimage.data.camera(), (size, size), anti_aliasing=True)
    y, x = np.ogrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    return (image * (x**2 + y**2 < 0.95)).astype(np.float32)


def projection_geometry(kind: str, size: int, views: int) -> dict:
    """Return a 'parallel', 'wedge' (120 degrees) or 'fan' geometry that covers the image."""
    span = {"parallel": np.pi, "wedge": 2 * np.pi / 3, "fan": 2 * np.pi}[kind]
    angles = np.linspace(0, span, views, endpoint=False)
    if kind == "fan":
        return astra.create_proj_geom("fanflat", 1.55, size, angles, 2 * size, size)
    return astra.create_proj_geom("parallel", 1.0, size, angles)


def simulate(
    truth: np.ndarray,
    views: int,
    noise: float = 0.01,
    kind: str = "parallel",
    kernel: str | None = None,
    poisson: bool = False,
    seed: int = 0,
) -> Scan:
    """Scan a square image with the projector that will reconstruct it."""
    size = len(truth)
    geometry = projection_geometry(kind, size, views), astra.create_vol_geom(size, size)
    clean = astra_wmg.Projection(*geometry, kernel) @ truth
    return Scan(add_noise(clean, noise, poisson, seed), *geometry, truth, kernel)


def add_noise(clean: np.ndarray, noise: float, poisson: bool = False, seed: int = 0) -> np.ndarray:
    """Return noisy data. `noise` is the standard deviation relative to the largest datum."""
    rng, peak = np.random.default_rng(seed), clean.max()
    if poisson and noise:
        # The darkest ray keeps e^-2 of the photons, and has the stated noise.
        photons = np.exp(2) / (2 * noise) ** 2
        counts = np.maximum(rng.poisson(photons * np.exp(-2 * clean / peak)), 1)
        data = -np.log(counts / photons) * peak / 2
    else:
        data = clean + noise * peak * rng.standard_normal(clean.shape)
    return data.astype(np.float32)


OBJECTS = ("Shepp-Logan", "Foam", "Photograph")


@lru_cache(4)
def _noiseless(name: str, size: int, views: int, kind: str, rays: int) -> tuple:
    proj_geom = phantoms.split_detector(projection_geometry(kind, size, views), rays)
    if name == "Photograph":
        fine = photograph(3 * size)
        grid = astra.create_vol_geom(3 * size, 3 * size, *[-size / 2, size / 2] * 2)
        data = astra_wmg.Projection(proj_geom, grid) @ fine
        truth = fine.reshape(size, 3, size, 3).mean(axis=(1, 3))
    else:
        shapes = phantoms.foam() if name == "Foam" else phantoms.SHEPP_LOGAN
        data = phantoms.line_integrals(shapes, size / 2, proj_geom)
        truth = phantoms.pixel_means(shapes, size / 2, size, 4 if size <= 1024 else 2)
    return data.reshape(views, size, rays).mean(axis=-1), truth


def realistic(
    name: str,
    size: int,
    views: int,
    noise: float = 0.01,
    kind: str = "parallel",
    kernel: str | None = None,
    averaged: bool = True,
    poisson: bool = False,
) -> Scan:
    """Scan an object that is not made of our pixels; the truth is its mean over each of them.

    Ellipses have exact integrals, and the photograph lies on a grid three times as fine. With
    `averaged`, a datum is the mean of three rays across the detector pixel.
    """
    clean, truth = _noiseless(name, size, views, kind, 3 if averaged else 1)
    geometry = projection_geometry(kind, size, views), astra.create_vol_geom(size, size)
    return Scan(add_noise(clean, noise, poisson), *geometry, truth, kernel)


def data_folder() -> Path | None:
    """Return the folder of measured scans, if ASTRA_WMG_DATA names one."""
    folder = os.environ.get("ASTRA_WMG_DATA")
    return Path(folder) if folder else None


def _parallel_scan(sinogram: np.ndarray, degrees: np.ndarray, centre: float) -> Scan:
    size = sinogram.shape[1]
    proj_geom = astra.create_proj_geom("parallel", 1.0, size, np.deg2rad(degrees))
    proj_geom = astra.geom_postalignment(proj_geom, (size - 1) / 2 - centre)
    return Scan(sinogram.astype(np.float32), proj_geom, astra.create_vol_geom(size, size))


def tooth() -> Scan:
    import h5py

    with h5py.File(data_folder() / "tooth_dxchange" / "tooth.h5") as file:
        data, flat, dark = (file[f"exchange/data{end}"][:, 0] for end in ("", "_white", "_dark"))
        degrees = file["exchange/theta"][:]
    flat, dark = flat.mean(axis=0), dark.mean(axis=0)
    return _parallel_scan(-np.log((data - dark) / (flat - dark)), degrees, 295.9)


def savu(row: int = 67) -> Scan:
    import tifffile

    folder = data_folder() / "savu_tiff_stack"
    data = np.array([tifffile.imread(path)[row] for path in sorted(folder.glob("tiffs/*.tiff"))])
    flat, dark = (tifffile.imread(folder / f"{name}_00001.tiff")[row] for name in ("flat", "dark"))
    degrees = np.loadtxt(folder / "angles.txt")[10:101]
    return _parallel_scan(-np.log((data - dark) / (flat - dark)), degrees, 86.0)


def drifting() -> Scan:
    """Return a scanning transmission scan whose flux and stage drift."""
    import h5py

    with h5py.File(data_folder() / "stxm_drift" / "mm.nxs") as file:
        counts, degrees = (file[f"entry1/stxm_entry/data/{name}"][:] for name in ("data", "theta"))
    return _parallel_scan(-np.log(counts[:, 3] / 4.57), degrees, 44.4)


def neutron() -> Scan:
    """Return two turns with rings, without the columns that slits shade, binned by two."""
    import tifffile

    counts = tifffile.imread(data_folder() / "neutron_two_turns" / "vB_XZ.tif")[:, 60:1160]
    data = -np.log(counts.reshape(750, 550, 2).mean(axis=2) / 1240)
    return _parallel_scan(data, np.linspace(0, 747.8, 750), (578.9 - 60.5) / 2)


def needle(column: int = 128) -> Scan:
    folder = data_folder() / "needle_haadf"
    images = np.fromfile(folder / "HAADF.mrc", "<i2")[-77 * 256 * 256 :].reshape(77, 256, 256)
    sinogram = images[:, :, column].astype(float)
    return _parallel_scan(sinogram - np.median(images), np.loadtxt(folder / "HAADF.rawtlt"), 127.5)


def _helsinki_scan(path: Path, name: str) -> Scan:
    import scipy.io

    record = scipy.io.loadmat(path, simplify_cells=True)[name]
    angles, half = np.deg2rad(record["parameters"]["angles"]), 256 * _HELSINKI_PIXEL
    proj_geom = astra.create_proj_geom("fanflat", 0.2, 560, angles, 410.66, 143.08)
    vol_geom = astra.create_vol_geom(512, 512, -half, half, -half, half)
    return Scan(np.ascontiguousarray(record["sinogram"], np.float32), proj_geom, vol_geom)


def helsinki_full_turn() -> Scan:
    """Return the same disc over a full turn, with the published FBP as its truth."""
    import scipy.io

    folder = data_folder() / "htc2022_full_turn"
    fbp = scipy.io.loadmat(folder / "htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    scan = _helsinki_scan(folder / "htc2022_ta_full.mat", "CtDataFull")
    return replace(scan, truth=fbp / _HELSINKI_PIXEL)


def helsinki() -> Scan:
    """Return the 60-degree fan-beam scan, with the reference segmentation as its truth."""
    import matplotlib.image

    folder = data_folder() / "htc2022_fan"
    scan = _helsinki_scan(folder / "htc2022_ta_sparse_example.mat", "CtDataLimited")
    picture = matplotlib.image.imread(folder / "htc2022_ta_full_recon_fbp_seg.png")
    truth = np.atleast_3d(picture)[..., 0] > 0.5
    return replace(scan, truth=truth)


MEASURED = {"tooth": tooth, "savu": savu, "needle": needle, "helsinki": helsinki}


def ellipsoids(shape: tuple[int, int, int]) -> np.ndarray:
    """Return a head-like volume: a shell, with seeded ellipsoids inside."""
    return phantoms.voxel_means(phantoms.head(), shape, 1)


def cone_scan(size: int, views: int, noise: float = 0.01, stretch: float = 1) -> Scan:
    """Return exact integrals of ellipsoids on a circle with a cone angle of 19 degrees.

    With `stretch`, the object is that much longer along the axis.
    """
    angles = np.linspace(0, 2 * np.pi, views, endpoint=False)
    proj_geom = astra.create_proj_geom("cone", 1.5, 1.5, size, size, angles, 3 * size, 1.5 * size)
    shapes = phantoms.head() * [1, stretch, 1, 1, stretch, 1, 1]
    data = phantoms.cone_integrals(shapes, size / 2, proj_geom)
    data += noise * data.max() * np.random.default_rng(0).standard_normal(data.shape, np.float32)
    truth = phantoms.voxel_means(shapes, (size,) * 3, 3 if size <= 128 else 2)
    return Scan(data, proj_geom, astra.create_vol_geom(size, size, size), truth)


@lru_cache(2)
def _cylinder(binning: int) -> Scan:
    scan = astra_wmg.read(
        data_folder() / "lab_cylinder", tilt_axis="horizontal", geometry="cone", log=True,
        source_distance=308.7, detector_distance=149, pixel_size=127 / 343, angle_range=(0, -359),
        bin=binning,
    )  # fmt: skip
    # The unlit corners are masked. They lie beside the object, so they can stand as air.
    return Scan(np.nan_to_num(scan.sinogram), scan.proj_geom, scan.vol_geom)


def cylinder(binning: int = 5, step: int = 3, degrees: int = 360) -> Scan:
    """Return a lab's cone beam through a printed lattice, with every `step`-th of its views."""
    return _cylinder(binning).views(np.arange(0, degrees, step))


def zoomed(size, views, zoom=4):
    """Return a fan scan of a foam, and the same with a finer window of half the pixels a side."""
    plain = realistic("Foam", size, views, 0.002, kind="fan")
    first, side = size * zoom * 9 // 16, size // 2
    low, high = np.array([first, first + side]) / zoom - size / 2
    truth = realistic("Foam", size * zoom, 2, 0).truth[first : first + side, first : first + side]
    window = astra.create_vol_geom(side, side, low, high, -high, -low)
    return plain, replace(plain, vol_geom=window, truth=truth)


def oblong(size: int, kernel: str, height: float = 1.5, noise: float = 0.01) -> Scan:
    """Return a scan that an ASTRA kernel made of pixels that are `height` times as high as wide."""
    rows = round(size / height)
    vol_geom = astra.create_vol_geom(
        rows, size, -size / 2, size / 2, -rows * height / 2, rows * height / 2
    )
    proj_geom = projection_geometry("fan" if "fan" in kernel else "parallel", size, size)
    truth = astra.data2d.shepp_logan(astra.create_vol_geom(rows, size))[1]
    projector = astra.create_projector(kernel, proj_geom, vol_geom)
    data_id, data = astra.create_sino(truth, projector)
    astra.data2d.delete(data_id), astra.projector.delete(projector)
    return Scan(add_noise(data, noise), proj_geom, vol_geom, truth, kernel)
