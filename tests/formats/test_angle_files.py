import numpy as np
import pytest

from astra_wmg.formats.angle_files import read_angles
from astra_wmg.prepare.angles import check_unit, guess_unit
from astra_wmg.prepare.options import Stated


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
        "-60.5\xb0\n0\xb0\n45.25\xb0\n",
        "-60.5,0,45.25",
        "-60.5, 0, 45.25\n",
        "-60,5;0;45,25",
        "-60,5 0 45,25",
        '"-60,5"\n"0"\n"45,25"\n',
        "[-60.5, 0, 45.25]",
        "0 -60.5\n1 0\n2 45.25\n",
        "Proj Angle\n1:\t-060.500\n2:\t0000.000\n3:\t0045.250\n",
        "p_1.tif -60.5\np_2.tif 0\np_3.tif 45.25\n",
        "file,angle\np_1.tif,-60.5\np_2.tif,0\np_3.tif,45.25\n",
        "angle,time\n-60.5,1\n0,2\n45.25,3\n",
        "-60.5 deg\n0deg\n45.25 degrees\n",
        "3\n-60.5\n0\n45.25\n",
        "```\n-60.5\n0\n45.25\n```\n",
        "Projections\tFrames\n3\t1\nProjection\tAngle(deg)\tTime(s)\n1\t-60.5\t0.5\n2\t0\t1\n3\t45.25\t2\n",
        "-60.5,\n0,\n45.25,\n,\n",
        "-60.5 ok\n0 second try\n45.25 ok\n",
        "index,angle,file\n1,-60.5,p_1.tif\n2,0,p_2.tif\n3,45.25,p_3.tif\n",
        "1;a.tif;-60,5;ok\n2;b.tif;0;\n3;c.tif;45,25;ok\n",
        "Pixel = 2\n[ZValue = 0]\nTiltAngle = -60.5\n[ZValue = 2]\nTiltAngle = 45.25\n"
        "[ZValue = 1]\nStageZ = 4\nTiltAngle = 0\n",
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
        ("0,0.0,p_0.tif\n1,#DIV/0!,p_1.tif\n2,4.0,p_2.tif", "Line 2 .* '#DIV/0!'"),
        ("0.0\n#N/A\n4.0", "Line 2 .* '#N/A'"),
        ("1O\n20\n30", "Line 1"),
        ("index,angle\n1,n/a\n2,4.5\n3,9.0\n4,13.5", "Line 2"),
        ("5 0.0\n7 2.0\n9 4.0\n", "which are the angles"),
        ("[ZValue = 0]\nTiltAngle = 1\n[ZValue = 1]\nDose = 2\n", "Section 1"),
        ("[ZValue = 0]\nTiltAngle = 1\n[ZValue = 2]\nTiltAngle = 2\n", "without a gap"),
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
    assert guess_unit(181 + np.arange(61) / 2) == guess_unit(np.arange(99) * 111.246) == "degrees"
    assert guess_unit(np.arange(200) * np.pi * (5**0.5 - 1) / 2) == "radians"
    assert guess_unit(np.deg2rad(np.arange(0, 3600, 2))) == "radians"
    for angles in (np.linspace(0, 4 * np.pi), np.arange(5.0)):
        with pytest.raises(ValueError, match="--angle-unit"):
            guess_unit(angles)


def test_a_first_angle_is_not_taken_for_a_count(tmp_path):
    assert read(tmp_path, "4\n3\n2\n1\n0")[0].tolist() == [4, 3, 2, 1, 0]


def test_npy(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[0], [90], [45]]))
    assert read_angles(tmp_path / "a.npy")[0].tolist() == [0, 90, 45]


def test_a_unit_that_the_numbers_contradict_is_refused():
    half_turn = np.linspace(0, np.pi, 30)
    for angles, unit in ((half_turn, "degrees"), (np.rad2deg(half_turn), "radians")):
        with pytest.raises(ValueError, match="--angle-unit"):
            check_unit(angles, unit, "the file", Stated())
    assert (
        check_unit(np.arange(200) * np.pi * (3 - 5**0.5), "radians", "the file", Stated()) is None
    )


def test_an_index_beside_an_empty_column_is_not_taken_for_angles(tmp_path):
    (tmp_path / "a.csv").write_text("index,angle\n" + "".join(f"{k},\n" for k in range(90)))
    with pytest.raises(ValueError, match="is empty"):
        read_angles(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("header", "encoding"),
    [("\u89d2\u5ea6\u3001", "cp932"), ("\u0164ah", "cp1250"), ("", "cp1252")],
)
def test_any_code_page_keeps_its_digits(tmp_path, header, encoding):
    text = "1\n2\n" if header else "1\xb0\n2\xb0\n"
    assert read(tmp_path, f"{header}\n{text}", encoding)[0].tolist() == [1, 2]


@pytest.mark.parametrize("ending", ["", "Total,,12.00\n"])
@pytest.mark.parametrize("rows", [1, 3, 12, 90])
def test_one_typographic_minus_and_a_row_of_totals(tmp_path, rows, ending):
    table = "".join(f"{k},p_{k}.tif,{7.5 * k}\n" for k in range(1, rows + 1))
    text = f"index,file,angle\n0,p_0.tif,\u221240.25\n{table}{ending}"
    assert read(tmp_path, text)[0].tolist() == [-40.25, *(7.5 * k for k in range(1, rows + 1))]


def test_an_index_beside_names_is_not_taken_for_angles(tmp_path):
    with pytest.raises(ValueError, match="are an index"):
        read(tmp_path, "index,file\n" + "".join(f"{k},p_{k}.tif\n" for k in range(90)))
