import json
import shutil

import numpy as np
import pytest

from rtsas.config import Config
from rtsas.products.process import process_messages
from rtsas.sim.scenario import Target
from rtsas.water.casts import Cast
from support import scenario, simulated


@pytest.fixture(scope="session")
def processed(tmp_path_factory):
    folder, cast = tmp_path_factory.mktemp("results"), Cast(np.array([0, 22.0]), np.array([1495, 1494.0]), ())
    process_messages(cast.applied(simulated(scenario(targets=(Target(1.2, -20, 5),)))[1]), Config(), folder)
    return folder


@pytest.fixture
def folder(processed, tmp_path):
    return shutil.copytree(processed, tmp_path / "results")


@pytest.fixture
def summarise(folder):
    """Changes the folder's summary."""

    def summarise(**changes):
        (folder / "summary.json").write_text(json.dumps(json.loads((folder / "summary.json").read_text()) | changes))

    return summarise
