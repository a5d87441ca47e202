import os

import hypothesis
import numpy as np
import pytest

from astra_wmg.cli import main
from tests.builders import scans

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "agg")


@pytest.fixture(autouse=True)
def seed_dottest():
    np.random.seed(0)  # noqa: NPY002  pylops' dottest draws from the global generator.


@pytest.fixture(scope="session")
def data():
    folder = scans.data_folder()
    if folder is None:
        pytest.skip("ASTRA_WMG_DATA does not name the folder of measured scans")
    return folder


@pytest.fixture(scope="session")
def scan():
    return scans.simulate(scans.shepp_logan(48), 60, kernel="linear")


@pytest.fixture
def run(capsys, caplog, tmp_path, monkeypatch):
    """Run the command. Returns what it printed, warnings last, or its one line of error.

    `run.log()` returns all notes of the last run, with their evidence.
    """
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        caplog.clear()
        code = main(["reconstruct", *map(str, words)])
        out, err = capsys.readouterr()
        assert code == status, err
        if status:
            assert len(err.splitlines()) == 1
        assert not list(tmp_path.glob(".*partial"))
        return err if status else out + err

    run.log = lambda: "\n".join(caplog.messages)
    return run
