from dataclasses import replace

import numpy as np
import pytest

from rtsas.chain import navigate
from rtsas.cli.calibrate import report
from rtsas.config import Config, load_config
from rtsas.navigation.micronav.calibration import SETTINGS, calibrate
from rtsas.sim.assess import trial
from rtsas.sim.course import Course
from rtsas.sim.files import write_survey
from rtsas.sim.sensors import SensorErrors
from support import SMALL, assert_navigates, rtsas, scenario, simulated

WRONG = SensorErrors(mounting_deg=(0.5, -0.4, 0.8), sound_speed_m_s=6)
TRUE = np.array([0.5, -0.4, 0.8, -6])
LIVELY = Course(crab_deg=10, wander=3)


def test_the_command_prints_settings_that_put_the_survey_right(tmp_path):
    simulation, messages = simulated(scenario(30, course=LIVELY, errors=WRONG))
    write_survey(tmp_path / "x.h5", messages)
    result = rtsas("calibrate", tmp_path / "x.h5")
    assert (result.returncode, result.stderr) == (0, "")
    (tmp_path / "found.toml").write_text(result.stdout)
    config = load_config(tmp_path / "found.toml")
    assert (np.abs([getattr(config.ingest, name) for name in SETTINGS] - TRUE) < [0.06, 0.02, 0.01, 2]).all()
    before = trial(simulation, messages)
    after = trial(simulation, messages, config)
    assert_navigates(after, (0.3, 0.04, 0.08))
    assert np.median(np.abs(after.depth_m)) < 0.015 < 0.03 < np.median(np.abs(before.depth_m))


@pytest.mark.parametrize(
    ("rig", "course", "observable", "reason"),
    [
        (SMALL, Course(wander=0), [False, True, True, False], "It needs sway or heave"),
        (replace(SMALL, speed_m_s=0), Course(wander=0), [False] * 4, "It needs forward motion"),
        (replace(SMALL, sides=("port",)), LIVELY, [False, False, False, True], "only one side has echoes"),
    ],
    ids=["dead straight", "at rest", "one side"],
)
@pytest.mark.long
def test_reports_what_the_motion_leaves_unobservable(rig, course, observable, reason):
    messages = simulated(scenario(24, rig, course=course, errors=WRONG))[1]
    found = calibrate(lambda: messages, Config(), navigate)
    assert found.observable == observable
    assert (np.abs(found.value - TRUE) < 4 * found.sigma).all()
    assert (reason in report(found), report(found).count("is not observable")) == (True, observable.count(False))
