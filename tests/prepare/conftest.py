"""Fixtures for the tests of reading."""

import numpy as np
import pytest


@pytest.fixture
def saved(tmp_path):
    def save(array):
        np.save(tmp_path / "scan.npy", array)
        return tmp_path / "scan.npy"

    return save
