import numpy as np
import pytest

from astra_wmg.io.angles import guess_unit, read_angles


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "angles.txt"
    path.write_bytes(text.encode(encoding))
    return read_angles(path)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize(
    "text",
    [
        "-60.5\n0\n45.25\n",
        "-60.5\r\n0\r\n\r\n45.25",
        "-60.5\r0\r45.25\r",
        "Winkel (\xb0)\n-60,5\n0\n45,25\n",
        "# scan 7\nangle_deg\n -6.05e1 # first\n+0.\n45.25\xb0\n",
        "-60.5 0\t45.25",
        "-60.5,0,45.25",
        "-60.5, 0, 45.25\n",
        "-60,5;0;45,25",
        "-60,5 0 45,25",
        '"-60,5"\n"0"\n"45,25"\n',
        "[-60.5, 0, 45.25]",
        "-60.5,\n0,\n45.25,\n,\n",
    ],
)
def test_as_people_save_them(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding)[0].tolist() == [-60.5, 0, 45.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no angles"),
        ("1\n2\noops\n4", "Line 3"),
        ("nan\n2\n3", "Line 1"),
        ("1O\n20\n30", "Line 1"),
        ("0 0.0\n1 2.0\n", "which are the angles"),
        ("0,0\n1,2\n2,4\n3,6", "decimal marks or separate"),
    ],
)
def test_ambiguous_files_say_why(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_units(tmp_path):
    assert read(tmp_path, "theta [rad]\n0\n1")[1] == "radians"
    assert read(tmp_path, "gradient\n0\n1")[1] is None
    assert guess_unit(np.linspace(-60, 60)) == "degrees"
    assert guess_unit(np.linspace(0, 2 * np.pi)) == "radians"
    for angles in (np.linspace(0, 4 * np.pi), np.arange(5.0)):
        with pytest.raises(ValueError, match="--angle-unit"):
            guess_unit(angles)
