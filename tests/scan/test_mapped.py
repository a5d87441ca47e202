"""Arrays in a memory map go to other processes by the name of their file."""

import pickle

import astra
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from astra_wmg import reconstruct
from astra_wmg.scan.lazy import LazyScan

VALUES = np.arange(20 * 30 * 40, dtype=">f4").reshape(20, 30, 40)


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "values.npy", VALUES)
    return tmp_path / "values.npy"


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.permutations(range(3)), st.integers(0, 5), st.sampled_from([1, 2, -1, -3]))
def test_any_view_of_a_map_arrives_whole_and_travels_light(path, axes, first, step):
    def viewed(array):
        return np.asarray(array)[first:].transpose(axes)[:, ::step]

    sent = pickle.dumps(LazyScan.of(viewed(np.load(path, "r"))))
    assert len(sent) < 1000 and np.array_equal(pickle.loads(sent)[...], viewed(VALUES))


def test_a_map_that_differs_from_its_file_travels_whole(path):
    edited = np.load(path, "c")
    edited[0] = -1
    assert np.array_equal(pickle.loads(pickle.dumps(LazyScan.of(edited)))[...], edited)


def test_mapped_weights_stay_out_of_a_dask_graph(path):
    import cloudpickle
    import dask.array

    np.save(path, weights := np.random.default_rng(0).uniform(1, 2, (16, 200, 64)))
    geometries = (
        astra.create_proj_geom("parallel", 1, 64, np.arange(200) / 64),
        astra.create_vol_geom(16),
    )
    options = {"regularization": 1.0, "margin": 0, "rings": False, "tolerance": 1e-4}
    data = dask.array.from_array(np.ones((1, 200, 64))).repeat(16, axis=0)
    image = reconstruct(data, *geometries, weights=np.load(path, "r"), **options).image
    sent = cloudpickle.dumps(image)
    assert len(sent) < weights.nbytes / 5
    expected = reconstruct(data.compute(), *geometries, weights=weights, **options).image
    np.testing.assert_allclose(pickle.loads(sent).compute(), expected, atol=1e-3)
