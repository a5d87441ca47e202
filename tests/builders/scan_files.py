"""Write 72 views of 3 x 64 counts as a synchrotron does. Each returns the words that name it."""

import h5py
import numpy as np
import tifffile

DEGREES = np.linspace(0, 180, 72, endpoint=False)
FLAT, DARK = np.full((2, 3, 64), 40100, "u2"), np.full((2, 3, 64), 100, "u2")


def write_dxchange(path, counts, flat=FLAT):
    import hdf5plugin

    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=counts, **hdf5plugin.Blosc())
        file["exchange/data_white"], file["exchange/data_dark"], file["exchange/theta"] = (
            flat,
            DARK,
            DEGREES,
        )
    return [path]


def write_nxtomo(path, counts):
    with h5py.File(path, "w") as file:
        file["entry/instrument/detector/data"] = np.concatenate(
            [DARK, counts[:30], FLAT, 0 * DARK, counts[30:]]
        )
        file["entry/instrument/detector/image_key"] = np.repeat([2, 0, 1, 3, 0], [2, 30, 2, 2, 42])
        file["entry/sample/rotation_angle"] = np.deg2rad(
            np.insert(DEGREES, [0, 0, 30, 30, 30, 30], 0)
        )
        file["entry/sample/rotation_angle"].attrs["units"] = np.bytes_("rad")
    return [path]


def write_folder(path, counts):
    path.mkdir()
    for index, image in enumerate(counts):
        tifffile.imwrite(path / f"p{index}.tif", image, compression="zlib" if index % 2 else None)
    tifffile.imwrite(path / "flat.tif", FLAT)
    tifffile.imwrite(path / "dark.tif", DARK)
    np.savetxt(path / "angles.txt", DEGREES)
    return [path]
