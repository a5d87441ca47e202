"""Scans of an asymmetric object, simulated in the laboratory's frame and saved as scanners do."""

import numpy as np
import tifffile

from tests.builders import ole, phantoms

ROWS, COLUMNS, PITCH, NEAR, FAR, WHITE = 40, 64, 0.4, 30.0, 120.0, 50000
VOXEL, DEGREES = PITCH * NEAR / FAR, 3.0 + np.arange(90) * 4
# Per mm: a body with three different things in it, in units of half the image.
SHAPES = np.array([
    [0.2, 0.5, 0.7, 0.6, 0, 0.05, -0.05], [0.3, 0.2, 0.15, 0.15, 0.15, 0.35, 0.1],
    [-0.2, 0.15, 0.2, 0.1, -0.2, -0.2, 0.25], [0.4, 0.3, 0.1, 0.1, 0, -0.1, -0.35],
])  # fmt: skip


def counts(degrees=DEGREES, axis=0.0, right=0.0, up=0.0, roll=0.0, shifts=(0, 0)):
    """Return images as the source sees them, the top row first.

    The object turns anticlockwise from above, on an axis `axis` mm to the right. The detector is
    moved `right` and `up`, and turned so that the axis' top shows `roll` degrees to the right.
    """
    cos, sin = np.cos(np.deg2rad(roll)), np.sin(np.deg2rad(roll))
    across, down = PITCH * np.array([[cos, 0, sin], [sin, 0, -cos]])
    frame = np.array([[-axis, -NEAR, 0], [right - axis, FAR - NEAR, up], across, down])
    frames = np.repeat(frame[None], len(degrees), axis=0)
    frames[:, 1] -= np.reshape(shifts[0], (-1, 1)) * across + np.reshape(shifts[1], (-1, 1)) * down
    turned = (frames[..., 0] + 1j * frames[..., 1]) * np.exp(-1j * np.deg2rad(degrees))[:, None]
    vectors = np.stack([turned.real, turned.imag, frames[..., 2]], axis=2).reshape(-1, 12)
    scan = {"type": "cone_vec", "DetectorRowCount": ROWS, "DetectorColCount": COLUMNS}
    integrals = phantoms.cone_integrals(SHAPES, VOXEL * COLUMNS / 2, {**scan, "Vectors": vectors})
    means = WHITE * np.exp(-integrals.swapaxes(0, 1))
    return np.random.default_rng(0).poisson(means).astype("u2")


def truth(up=0, size=COLUMNS):
    """Return the slices from the top, each as seen from above with the source at the bottom."""
    volume = phantoms.voxel_means(SHAPES, (size,) * 3, 3)[::-1, ::-1]
    slices = ROWS * size // COLUMNS
    return volume[(size - slices) // 2 - up :][:slices]


def write_nikon(folder, images, **changes):
    """As CIL models the scanner, it sees the mirror image of what `counts` does."""
    for number, image in enumerate([*images, images[0]], 1):
        tifffile.imwrite(folder / f"part 2_{number:04}.tif", image)
    values = {
        "Name": "part 2",
        "InputSeparator": "_",
        "InputFolderName": "",
        "SrcToObject": NEAR,
        "SrcToDetector": FAR,
        "DetectorPixelsX": COLUMNS,
        "DetectorPixelsY": ROWS,
        "DetectorPixelSizeX": PITCH,
        "DetectorPixelSizeY": PITCH,
        "CentreOfRotationTop": 0.0,
        "WhiteLevel": WHITE,
        "Projections": len(images),
        "InitialAngle": 3,
        "AngularStep": 4,
    } | changes
    lines = ["[XTekCT]", *(f"{key}={value}" for key, value in values.items()), "[Xrays]", "Name=no"]
    (folder / "part.xtekct").write_bytes("\r\n".join(lines).encode())
    return folder / "part.xtekct"


def write_bruker(folder, images, direction="CC", row=(ROWS - 1) / 2):
    for number, image in enumerate(images):
        tifffile.imwrite(folder / f"bone~1_{number:08}.tif", image)
    tifffile.imwrite(folder / "bone~1_arc.tif", images[0])
    tifffile.imwrite(folder / "bone~1__rec00000003.tif", images[0, :5, :5])
    text = f"""[System]
        Scanner=SkyScan1272
        Camera Pixel Size (um)=200,0
        [User]
        User Name=J\xfcrgen
        [Acquisition]
        Filename Prefix=bone~1_
        Number Of Files=  {len(images) + 1}
        Number of Rows= {ROWS}
        Number of Columns= {COLUMNS}
        Optical Axis (line)= {row}
        Camera to Source (mm)={FAR}
        Object to Source (mm)={NEAR}
        Image Pixel Size (um)={1000 * VOXEL}
        Reference Intensity={WHITE}
        Rotation Step (deg)=4,000
        Rotation Direction={direction}"""
    (folder / "bone~1_.log").write_bytes(text.encode("cp1252"))
    return folder / "bone~1_.log"


def write_zeiss(folder, images, degrees, shifts, gain, name="rock.txrm", **more):
    whole = {"NoOfImages": len(images) + 5, "ImagesTaken": len(images), "DataType": 5}
    whole |= {"ImageWidth": COLUMNS, "ImageHeight": ROWS, "XrayGeometry": 1, "AcquisitionMode": 0}
    real = {"PixelSize": 1000 * VOXEL, "StoRADistance": -NEAR, "DtoRADistance": FAR - NEAR}
    streams = {f"ImageInfo/{key}": np.uint32(value) for key, value in whole.items()}
    streams |= {f"ImageInfo/{key}": np.float32(value) for key, value in real.items()}
    streams["ImageInfo/Angles"] = np.float32([*degrees, 0, 0, 0, 0, 0])
    streams["ReferenceData/DataType"] = np.uint32(10)
    streams["ReferenceData/Image"] = np.float32(WHITE * gain)
    streams["Alignment/X-Shifts"], streams["Alignment/Y-Shifts"] = -np.float32(shifts)
    for index, image in enumerate(images):
        streams[f"ImageData{index // 100 + 1}/Image{index + 1}"] = np.uint16(image * gain)
    ole.write(folder / name, {key: value.tobytes() for key, value in (streams | more).items()})
    return folder / name
