"""Each reader gives the hand, the units and the geometry that its format's makers mean."""

import struct

import h5py
import imagecodecs
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from PIL import Image, ImageOps

from astra_wmg import read
from astra_wmg.formats.table import open_scan
from tests.builders import handed
from tests.builders.handed import COLUMNS, DEGREES, RIGHT, ROWS, error_of, volume_of

COUNTS, TURN = handed.counts(), np.arange(72) * 5.0
# A format that states no sense takes ASTRA's, in which the object turns clockwise from above.
CLOCKWISE = handed.counts(degrees=-DEGREES)
FLAT = np.full((1, ROWS, COLUMNS), 20000, "u2")
RANGE = {"angle_range": (0, 177)}


def test_the_object_has_a_hand(tmp_path):
    for counts, is_right in ((CLOCKWISE, True), (COUNTS, False)):
        np.save(tmp_path / "a.npy", counts)
        off = error_of(volume_of(tmp_path / "a.npy", **RANGE)[0])
        assert off < RIGHT if is_right else off > 2 * RIGHT


def hdf5(path, values):
    """Write datasets, each a value or a value with its attributes."""
    with h5py.File(path, "w") as file:
        for name, value in values.items():
            value, attributes = value if isinstance(value, tuple) else (value, {})
            made = (
                file.require_group(name) if value is None else file.create_dataset(name, data=value)
            )
            made.attrs.update({"units": attributes} if isinstance(attributes, str) else attributes)
    return path


def nxtomo(path, counts, degrees=DEGREES, version=2.1, **more):
    entry = {"version": version} | ({"NeXus_Coordinate_System": "McStas"} if version >= 2 else {})
    values = {
        "": (None, entry),
        "definition": "NXtomo",
        "instrument/detector/data": np.concatenate([FLAT, counts]),
        "instrument/detector/image_key": [1] + [0] * len(counts),
        "sample/rotation_angle": (np.append(0, degrees), "degree"),
    }
    return hdf5(path, {f"entry0000/{name}": value for name, value in (values | more).items()})


@pytest.mark.parametrize(
    ("version", "turns", "flipped"),
    [
        (2.1, "", ()),
        (2.1, "x", (1,)),
        (2.1, "y", (2,)),
        (2.1, "z", (1, 2)),
        (2.1, "xy", (1, 2)),
        (1.4, "", ()),
        (1.4, "y", (1,)),
        (1.4, "z", (2,)),
    ],
)
def test_nxtomo_turns_anticlockwise_and_flips_by_half_turns(tmp_path, version, turns, flipped):
    more = {
        f"instrument/detector/transformations/r{axis}": (
            180 * (axis in turns),
            {"transformation_type": "rotation", "units": "degree", "vector": np.eye(3)[k]},
        )
        for k, axis in enumerate("xyz")
    }
    path = nxtomo(tmp_path / "a.nx", np.flip(COUNTS, flipped), version=version, **more)
    assert error_of(volume_of(path)[0]) < RIGHT


@pytest.mark.parametrize("unit", [None, "um"])
@pytest.mark.parametrize("stated", ["by the file", "by flags"])
def test_a_pixel_at_the_sample_is_no_pitch(tmp_path, stated, unit):
    counts = handed.counts(degrees=TURN, source=120)
    more = {"instrument/detector/x_pixel_size": (13, "um"), "sample/x_pixel_size": 100.0}
    flags = {"source_distance": 12, "detector_distance": 30, "unit": "mm"}
    if stated == "by the file":
        more |= {"instrument/source/distance": (-0.012, "m"), "instrument/detector/distance": 30.0}
        flags = {"unit": unit}
    volume, side = volume_of(
        nxtomo(tmp_path / "a.nx", counts, TURN, **more), geometry="cone", **flags
    )
    assert side == pytest.approx(100 if flags["unit"] == "um" else 0.1) and error_of(volume) < RIGHT


def test_dxchange_has_the_defaults_of_its_specification(tmp_path):
    path = hdf5(
        tmp_path / "a.h5",
        {
            "exchange/data": CLOCKWISE + np.uint16(3000),
            "exchange/data_white": FLAT + np.uint16(3000),
            "measurement/instrument/detector/actual_pixel_size_x": 2e-6,
            "measurement/instrument/detector/pixel_size_x": 6.5e-6,
            "process/acquisition/rotation/rotation_step": 3.0,
            "process/acquisition/dark_fields/dark_field_value": 3000,
        },
    )
    with h5py.File(path, "r+") as file:
        file.create_dataset("exchange/data_dark", (1, ROWS, COLUMNS), "u2", chunks=True)
    volume, side = volume_of(path)
    assert side == pytest.approx(0.002) and error_of(volume) < RIGHT


def test_a_narrow_range_of_dxchange_is_in_degrees(tmp_path):
    degrees = np.linspace(0, 19.3, 12)
    values = {"exchange/data": handed.views(degrees), "exchange/theta": degrees}
    rays = read(hdf5(tmp_path / "a.h5", values), centre=23.5).proj_geom["Vectors"]
    assert np.degrees(np.arctan2(rays[:, 0], -rays[:, 1])) == pytest.approx(degrees, abs=1e-4)


@pytest.mark.parametrize("version", [5, 7.3])
def test_heltomos_cone_beam(tmp_path, version):
    sinogram = handed.views(-TURN, source=120).transpose(2, 0, 1)
    lengths = {"distanceSourceOrigin": 1.2, "distanceSourceDetector": 2.4, "pixelSizePost": 0.02}
    parameters, path = lengths | {"angles": TURN, "distanceUnit": "cm"}, tmp_path / "a.mat"
    if version == 5:
        scipy.io.savemat(path, {"CtData": {"sinogram": sinogram, "parameters": parameters}})
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in {"../sinogram": sinogram, **parameters}.items():
                is_text = isinstance(value, str)
                value = np.atleast_2d(np.uint16(list(value.encode())) if is_text else value)
                name = f"CtData/parameters/{name}".replace("parameters/../", "")
                file[name] = value.T
                file[name].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    volume, side = volume_of(path)
    assert side == pytest.approx(0.1) and error_of(volume) < RIGHT


@pytest.mark.parametrize("key", ["Image Pixel Size (um)", "Scaled Image Pixel Size (um)"])
def test_a_skyscan_log_without_the_cameras_distance(tmp_path, key):
    for number, view in enumerate(handed.counts(degrees=TURN, source=120)):
        tifffile.imwrite(tmp_path / f"part{number:04}.tif", view)
    lines = "[Acquisition]", "Object to Source (mm)=12", "Rotation Step (deg)=5", f"{key}=100"
    (tmp_path / "part.log").write_text("\n".join(lines))
    for flags in ({}, {"detector_distance": 7}):
        volume, side = volume_of(tmp_path / "part.log", **flags)
        assert side == pytest.approx(0.1) and error_of(volume) < RIGHT


def edited(path, offset, content):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(content)


@pytest.mark.parametrize("kind", ["FEI1", "FEI2", "old FEI", "SerialEM", "MAPR -2"])
def test_the_headers_of_a_tilt_series(tmp_path, kind):
    images, path = handed.views(-DEGREES), tmp_path / "a.mrc"
    with mrcfile.new(path, images[:, :: -1 if kind[0] in "FM" else 1].copy()) as file:
        file.header.nversion = 20140
        if kind[0] == "F":
            records = np.zeros(100, mrcfile.dtypes.get_ext_header_dtype(kind.encode()))
            records["Metadata size"], records["Pixel size X"] = records.itemsize, 3e-10
            records["Alpha tilt"][:60] = DEGREES
            file.set_extended_header(records)
            file.header.exttyp = kind.encode()
        elif kind == "old FEI":
            records = np.zeros((1024, 32), "f4")
            records[:60, 0], records[:, 11] = DEGREES, 3e-10
            file.set_extended_header(records)
        elif kind == "SerialEM":  # A tilt in hundredths of a degree, and the stage's place.
            file.set_extended_header(np.int16(np.outer(100 * DEGREES, [1, 0, 0])))
        else:
            file.header.mapr = -2
            np.savetxt(tmp_path / "a.rawtlt", DEGREES)
    edited(
        path, 128, struct.pack("<hh", *{"old FEI": (0, 32), "SerialEM": (6, 5)}.get(kind, (0, 0)))
    )
    assert error_of(volume_of(path)[0]) < RIGHT
    assert open_scan(path).setup.header_size == (pytest.approx(3e-7) if "FEI" in kind else None)


@pytest.mark.parametrize(
    ("low", "high", "version", "kind"),
    [(0, 200, 0, "u1"), (0, 100, 0, "u1"), (-100, 100, 0, "i1"), (0, -1, 20140, "i1")],
)
def test_bytes_without_imods_stamp_follow_the_stated_range(tmp_path, low, high, version, kind):
    stored = np.arange(256, dtype="u1").reshape(4, 8, 8)
    with mrcfile.new(tmp_path / "a.mrc", stored.view("i1")) as file:
        file.header.dmin, file.header.dmax, file.header.nversion = low, high, version
    np.testing.assert_array_equal(open_scan(tmp_path / "a.mrc").images.read(), stored.view(kind))


@pytest.mark.parametrize("quarters", range(4))
@pytest.mark.parametrize("where", ["title", "sections", "Thermo", "label"])
def test_the_tilt_axis_of_a_description(tmp_path, where, quarters):
    """IMOD counts it anticlockwise from the vertical, in an image whose first row is the lowest."""
    angle = 90 * quarters + 4
    images = np.rot90(handed.views(-DEGREES, axis=4), -quarters, (1, 2))
    with mrcfile.new(tmp_path / "a.mrc", images.copy()) as file:
        if where == "label":
            file.add_label(f"    Tilt axis angle = {angle}, binning = 1")
    head, line = {
        "title": (f"[T =     Tilt axis angle = {angle}, binning = 1  spot = 6]", ""),
        "sections": ("", f"RotationAngle = {angle + 90}"),
        "Thermo": (
            f"[T =   TiltAxisAngle = {-angle - 90}  Binning = 1]",
            f"RotationAngle = {angle}",
        ),
        "label": ("", ""),
    }[where]
    sections = (f"[ZValue = {k}]\nTiltAngle = {tilt}\n{line}" for k, tilt in enumerate(DEGREES))
    (tmp_path / "a.mrc.mdoc").write_text("\n".join([head, *sections]))
    assert error_of(volume_of(tmp_path / "a.mrc")[0]) < RIGHT


def test_an_aligned_stack_keeps_a_title_that_no_longer_holds(tmp_path):
    with mrcfile.new(tmp_path / "a.ali", handed.views(-DEGREES)) as file:
        file.add_label("    Tilt axis angle = 85.3, binning = 1")
        file.add_label("NEWSTACK: Images copied, transformed")
    assert error_of(volume_of(tmp_path / "a.ali", **RANGE)[0]) < RIGHT


@pytest.mark.parametrize("suffix", ["tif", "jpg", "png"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_orientation_is_that_which_pillow_shows(tmp_path, orientation, suffix):
    picture, path = Image.fromarray(np.uint8(COUNTS[7] // 90)), tmp_path / f"a.{suffix}"
    (exif := picture.getexif())[274] = orientation
    picture.save(path, exif=exif)
    picture.save(tmp_path / "a.png", exif=exif)  # Pillow garbles a TIFF that lies on its side.
    with Image.open(tmp_path / "a.png" if suffix == "tif" else path) as saved:
        shown = np.array(ImageOps.exif_transpose(saved))
    frames = open_scan(path).images
    np.testing.assert_allclose(frames.read()[0], shown, atol=1)
    np.testing.assert_allclose(frames[:, 3:20:4, 5:9][0], shown[3:20:4, 5:9], atol=1)


LEVELS = np.uint8(CLOCKWISE[:6] // 90)
GREYS = np.tile(257 * np.arange(256, dtype="u2"), (3, 1))
ALPHA = {"photometric": "minisblack", "extrasamples": ["unassalpha"]}
OPAQUE = np.full_like(LEVELS, 255)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    ("stored", "tags"),
    [
        (255 - LEVELS, {"photometric": "miniswhite"}),
        (255 - LEVELS, {"photometric": "palette", "colormap": GREYS[:, ::-1]}),
        (np.stack([LEVELS, OPAQUE], -1), {**ALPHA, "planarconfig": "contig"}),
        (np.stack([LEVELS, OPAQUE], 1), {**ALPHA, "planarconfig": "separate"}),
        (np.stack([LEVELS - 1, LEVELS, LEVELS + 1, OPAQUE], -1), {"photometric": "rgb"}),
        (LEVELS.astype(">u2"), {"byteorder": ">"}),
        (LEVELS, {"tile": (16, 16)}),
        # ImageJ's tables only colour the display, but its calibration is what it measures.
        (LEVELS, {"imagej": True, "colormap": GREYS[:, ::-1]}),
        (LEVELS + np.uint16(32768), {"imagej": True, "metadata": {"cf": 0, "c0": -32768, "c1": 1}}),
    ],
    ids=["white", "palette", "alpha", "planes", "RGBA", "big", "tiles", "table", "calibration"],
)
def test_what_the_tags_of_a_tiff_mean(tmp_path, stored, tags, compression):
    tifffile.imwrite(tmp_path / "a.tif", stored, **tags, compression=compression)
    (folder := tmp_path / "scan").mkdir()
    for number, image in enumerate(stored):
        tifffile.imwrite(folder / f"v{number}.tif", image, **tags, compression=compression)
    for path in (tmp_path / "a.tif", folder):
        np.testing.assert_allclose(
            open_scan(path).images.read(rows=slice(3, 9)), LEVELS[:, 3:9], 1e-6
        )


@pytest.mark.parametrize("first", [False, True])
def test_thumbnails_are_no_views(tmp_path, first):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for image in LEVELS:
            for small in (first, not first):
                how = {"subfiletype": 1} if small else {"compression": "zlib"}
                file.write(image[::4, ::4] if small else image, metadata=None, **how)
    np.testing.assert_array_equal(open_scan(tmp_path / "a.tif").images.read(), LEVELS)


@pytest.mark.parametrize(
    ("tags", "sizes"),
    [
        ({"ome": True, "metadata": {"PhysicalSizeX": 2, "PhysicalSizeY": 3}}, (2e-3, 1.5)),
        ({"ome": True, "metadata": {"PhysicalSizeX": 5, "PhysicalSizeXUnit": "\xc5"}}, (5e-7, 1)),
        ({"imagej": True, "resolution": (4, 2), "metadata": {"unit": "\\u00B5m"}}, (2.5e-4, 2)),
        ({"imagej": True, "resolution": (4, 2), "metadata": {"unit": "pixel"}}, (None, 1)),
    ],
)
def test_the_pixel_of_ome_and_imagej(tmp_path, tags, sizes):
    tifffile.imwrite(tmp_path / "a.tif", LEVELS, **tags)
    setup = open_scan(tmp_path / "a.tif").setup
    assert (setup.pixel_size, setup.aspect) == pytest.approx(sizes)


def test_oblong_pixels_turn_with_a_horizontal_axis(tmp_path):
    sizes = {"PhysicalSizeX": 2, "PhysicalSizeY": 3}
    tifffile.imwrite(tmp_path / "a.ome.tif", CLOCKWISE.swapaxes(1, 2), metadata=sizes)
    assert volume_of(tmp_path / "a.ome.tif", **RANGE)[1] == pytest.approx(0.003)


@pytest.mark.parametrize("form", ["fits", "fits folder", "raw", "raw folder", "png folder"])
def test_plain_images_keep_their_order(tmp_path, form):
    def write(path, images):
        if "fits" in form:
            fits.writeto(path := path.with_suffix(".fits"), images)
        elif "raw" in form:
            (path := path.with_suffix(".his")).write_bytes(
                b"header" + images.astype(">u2").tobytes()
            )
        else:
            imagecodecs.imwrite(path := path.with_suffix(".png"), images)
        return path

    flags = {"raw": f"{ROWS}x{COLUMNS}:>u2:6"} if "raw" in form else {}
    if "folder" in form:
        (path := tmp_path / "scan").mkdir()
        for name, image in {"ob": FLAT[0], **{f"p{k}": v for k, v in enumerate(CLOCKWISE)}}.items():
            write(path / name, image)
    else:
        path, flags["flats"] = write(tmp_path / "a", CLOCKWISE), write(tmp_path / "b", FLAT)
    scan = read(path, **RANGE, **flags)
    np.testing.assert_allclose(scan.sinogram.swapaxes(0, 1), -np.log(CLOCKWISE / FLAT), atol=1e-6)
    assert error_of(volume_of(path, **RANGE, **flags)[0]) < RIGHT


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        (None, "give --raw"),
        ("32x47:u2", "Check --raw"),
        ("32x48", "ROWSxCOLUMNS"),
        ("32x48:O8", "TYPE"),
    ],
)
def test_a_wrong_raw_layout_is_named(tmp_path, raw, words):
    CLOCKWISE.tofile(tmp_path / "a.raw")
    with pytest.raises(ValueError, match=words):
        read(tmp_path / "a.raw", raw=raw)
