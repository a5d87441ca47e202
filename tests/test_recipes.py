"""The manual's recipes, each run as a script of its own."""

import re
import subprocess
import sys
from pathlib import Path

import astra
import numpy as np
import pytest
from skimage.transform import radon

from astra_wmg import Projection
from tests.builders.scans import error

RECIPES = re.findall(
    r"(?s)```python\n(.*?)```", (Path(__file__).parents[1] / "docs/recipes.md").read_text()
)


@pytest.mark.parametrize(
    ("library", "most"),
    [
        ("skimage", 0.1),
        pytest.param("odl", 0.25, marks=pytest.mark.slow),
        pytest.param("tomosipo", 0.2, marks=pytest.mark.slow),
        pytest.param("joblib", 0.05, marks=pytest.mark.slow),
    ],
)
def test_recipes_give_their_object(library, most, tmp_path):
    pytest.importorskip(library)
    (recipe,) = (each for each in RECIPES if re.search(rf"(?m)^(from|import) {library}", each))
    script = tmp_path / "recipe.py"
    script.write_text(recipe + "import numpy\nnumpy.save('images.npy', [image, truth])\n")
    subprocess.run([sys.executable, script], cwd=tmp_path, check=True)
    assert error(*np.load(tmp_path / "images.npy")) < most


@pytest.mark.parametrize("circle", [True, False])
@pytest.mark.parametrize("size", [40, 41])
def test_the_geometry_of_radon_is_exact_to_a_fraction_of_a_pixel(size, circle):
    names = {}
    exec(RECIPES[0].split("\n\n\ntruth")[0], names)
    image, degrees = np.zeros((size, size)), np.arange(0, 360, 13.0)
    image[10:17, 18:29] = 1
    sinogram = radon(image, degrees, circle).T
    moved = names["geometries_of_radon"](size, sinogram.shape[1], degrees)
    assert error(Projection(*moved) @ image, sinogram) < 0.02
    plain = astra.create_proj_geom("parallel", 1, sinogram.shape[1], np.deg2rad(degrees))
    if size % 2 == 0:
        assert error(Projection(plain, astra.create_vol_geom(size)) @ image, sinogram) > 0.1
