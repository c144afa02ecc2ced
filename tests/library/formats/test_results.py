import json

import numpy as np
import pytest

from rtsas.config import Config
from rtsas.formats.results import Results
from rtsas.formats.stored import read_table
from rtsas.messages import HeadSoundings, Soundings, SoundSpeed
from rtsas.sim.assess import trial
from support import scenario, simulated


@pytest.mark.parametrize(
    ("name", "cell"),
    [('a,"b" 5%s', 'a,"b" 5%s'), ("=SUM(A1)", "'=SUM(A1)"), ("two\nlines", "two\\nlines"), ("bâbord", "bâbord")],
)
def test_a_head_name_stays_text_in_one_cell(tmp_path, name, cell):
    head = HeadSoundings(name, np.array([[1.0, 2, 3]]), *np.c_[[0.01, 0.9, -20, 0.04]], np.array([2]), 1)
    with Results(tmp_path, Config()) as results:
        results.add(Soundings(7, 0.0, (head,), (), SoundSpeed(1500, np.empty(0), np.empty(0)), None, True))
    assert read_table(tmp_path / "soundings.csv").tolist() == [(7, cell, 1, 2, 3, 0.01, 0.9, -20, 0.04, "1a")]


def test_rows_hold_the_smoothed_step_and_the_live_position(tmp_path):
    heard = []
    trial(*simulated(scenario()), listen=lambda topic, message: topic == "navigation" and heard.append(message))
    with Results(tmp_path, Config()) as results:
        for navigation in heard:
            results.add(navigation)
        results.finish(13, True, {})
    row, smoothed = read_table(tmp_path / "navigation.csv")[4], heard[7].steps[3]
    assert smoothed.number == 4
    assert (row["step_east_m"], row["east_m"]) == pytest.approx(
        (smoothed.displacement_m[1], heard[4].position_m[1]), abs=5.1e-8
    )
    assert (smoothed.sigma_m < heard[4].steps[0].sigma_m).all()
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["version"], summary["pings_in"], summary["pings_navigated"], summary["ping_period_s"]) == (
        1,
        13,
        12,
        0.1,
    )
    assert (summary["origin_latitude_deg"], summary["origin_longitude_deg"]) == pytest.approx((44, 9.5), abs=2e-7)
