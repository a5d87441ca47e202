"""Folders and containers, as scanners save them."""

import struct

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

from astra_wmg.formats.messages import ScanError
from astra_wmg.formats.table import open_scan

VIEWS = np.random.default_rng(0).integers(130, 250, (12, 5, 7)).astype("u2")


def write(folder, pattern, images, **options):
    for index, image in enumerate(images):
        path = folder / pattern.format(index)
        path.parent.mkdir(exist_ok=True)
        tifffile.imwrite(path, image, **options)


def level(value, count=2):
    return np.full((count, 5, 7), value, "u2")


@pytest.mark.parametrize(
    ("views", "flats", "darks"),
    [
        ("ct_{:03}.tif", "ob_{}.tif", "dc_{}.tif"),
        ("rock_WhiteBeam_{}.tif", "rock_WhiteBeam_io{}.tif", "rock_WhiteBeam_di{}.tif"),
        ("white_wine_{}.tif", "white_wine_ref_{}.tif", "white_wine_dark_{}.tif"),
        ("radio{}.tiff", "FlatImage{}.tiff", "darkfield{}.tiff"),
        ("scan2_{0}_{0}.5deg.tif", "bright/{}.tif", "darks/{}.tif"),
        ("data/{}.tif", "flats/{}.tif", "dark{}.tif"),
    ],
)
def test_folders(tmp_path, views, flats, darks):
    for pattern, images in ((views, VIEWS), (flats, level(300)), (darks, level(3))):
        write(tmp_path, pattern, images, compression="lzw")
    scan = open_scan(tmp_path)
    np.testing.assert_array_equal(scan.images.read(), VIEWS)
    assert (scan.flats.read() == 300).all() and (scan.darks.read() == 3).all()
    assert not scan.left_out


@pytest.mark.parametrize(
    "names",
    [
        [f"tilt_{angle}" for angle in range(-12, 13, 3)],
        [f"tilt{angle}" for angle in range(-12, 13, 3)],
        [f"tilt{angle:+06.1f}deg" for angle in np.arange(-3, 3, 1.5)],
        [f"{angle:03}" for angle in range(-20, 21, 10)],
        ["t-10", "t-5", "t_0", "t_5", "t_10"],
        ["t_-60", "t_-45", "t_-30", "t_-5"],
        ["p_0.0", "p_0.25", "p_0.5", "p_0.75", "p_1", "p_10.125"],
        ["p_0,25", "p_0,5", "p_0,75"],
        [f"scan-{view}" for view in range(12)],
        [f"scan -{view:03}" for view in range(1, 12)],
        [f"2024-01-30_v1.{view}" for view in range(5, 13)],
        [f"run{1 + view // 12}.{1 + view % 12}" for view in range(24)],
    ],
    ids=lambda names: names[0],
)
def test_views_are_read_in_the_order_of_their_numbers(tmp_path, names):
    for index, name in enumerate(names):
        tifffile.imwrite(tmp_path / f"{name}.tif", level(index, 1)[0])
    assert open_scan(tmp_path).images.read()[:, 0, 0].tolist() == list(range(len(names)))


def test_two_scans_are_not_taken_for_the_signs_of_one(tmp_path):
    for view in range(1, 6):
        for name in (f"a-{view}.tif", f"a{view}.tif"):
            tifffile.imwrite(tmp_path / name, VIEWS[view])
    with pytest.raises(ScanError, match="two series"):
        open_scan(tmp_path)


def test_strays_and_named_references_are_never_views(tmp_path):
    write(tmp_path, "ct1_{}.tif", np.concatenate([VIEWS, level(300, 1)]))
    write(tmp_path, "ct2_{}.tif", level(9))
    write(tmp_path, "ct1_180deg.tif", level(9, 1))
    scan = open_scan(tmp_path, [tmp_path / "ct1_12.tif"])
    np.testing.assert_array_equal(scan.images.read(), VIEWS)
    assert scan.left_out == ("ct1_180deg.tif", "ct2_0.tif", "ct2_1.tif")
    write(tmp_path, "other_{}.tif", VIEWS)
    with pytest.raises(ScanError, match="two series"):
        open_scan(tmp_path)


def test_an_ome_series_with_a_file_a_view(tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{k}" IFD="0" PlaneCount="1"><UUID FileName="p{k}.ome.tif">urn:uuid:{k}'
        "</UUID></TiffData>"
        for k in range(12)
    )
    for k, image in enumerate(VIEWS):
        description = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{k}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            'Type="uint16" SizeX="7" SizeY="5" SizeZ="12" SizeC="1" SizeT="1">'
            f"{planes}</Pixels></Image></OME>"
        )
        tifffile.imwrite(tmp_path / f"p{k}.ome.tif", image, description=description, metadata=None)
    np.testing.assert_array_equal(open_scan(tmp_path).images.read(), VIEWS)


def test_a_hyperstack_is_refused(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", np.stack([VIEWS] * 2), imagej=True, metadata={"axes": "TZYX"}
    )
    with pytest.raises(ScanError, match="hyperstack"):
        open_scan(tmp_path / "a.tif")


@pytest.mark.parametrize("order", [(1, 0, 2), (2, 0, 1), (1, 2, 0)])
def test_dxchange_axes(tmp_path, order):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = VIEWS.transpose(order), VIEWS[:2]
        file["exchange/data"].attrs["axes"] = ":".join(("theta", "y", "x")[k] for k in order)
        file["exchange/data_white"].attrs["axes"] = np.bytes_("theta_white:y:x")
    scan = open_scan(tmp_path / "a.h5")
    np.testing.assert_array_equal(scan.images.read(rows=slice(1, 3)), VIEWS[:, 1:3])
    np.testing.assert_array_equal(scan.flats.read(), VIEWS[:2])


@pytest.mark.parametrize("flags", [0, 1])
def test_imods_bytes(tmp_path, flags):
    """IMOD writes signed bytes as the level less 128."""
    mrcfile.write(tmp_path / "a.mrc", (VIEWS - 128 * flags).astype("i1"))
    with open(tmp_path / "a.mrc", "r+b") as file:
        file.seek(152)
        file.write(struct.pack("<ii", 1146047817, flags))
    np.testing.assert_array_equal(open_scan(tmp_path / "a.mrc").images.read(), VIEWS)


def test_nexus_entries_control_keys_and_keys_outside_the_instrument(tmp_path):
    with h5py.File(path := tmp_path / "a.nx", "w") as file:
        for entry, gain in (("first", 1), ("second", 2)):
            group = file.create_group(f"{entry}/data")
            group["data"], group["image_key"] = gain * VIEWS, [1] + [0] * 11
            group["image_key_control"] = [1] + [0] * 9 + [-1] * 2
            group["rotation_angle"] = gain * np.arange(12)
    with pytest.raises(ScanError, match="--entry one of: first, second"):
        open_scan(path)
    scan = open_scan(path, entry="second")
    np.testing.assert_array_equal(scan.images.read(), 2 * VIEWS[1:10])
    np.testing.assert_array_equal(scan.angles, 2 * np.arange(1, 10))


def test_a_source_missing_from_a_nested_virtual_dataset_is_named(tmp_path):
    for name, source in (("master.h5", "lost.h5"), ("a.nx", "master.h5")):
        layout = h5py.VirtualLayout(VIEWS.shape, "u2")
        layout[:] = h5py.VirtualSource(source, "e/data", VIEWS.shape)
        with h5py.File(tmp_path / name, "w") as file:
            file.create_virtual_dataset("e/data", layout)
            file["e/image_key"] = np.zeros(12)
    with pytest.raises(ScanError, match=r"lost\.h5"):
        open_scan(tmp_path / "a.nx")
