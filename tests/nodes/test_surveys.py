"""One survey straight after another, while nodes lag or die."""

import json
import os
import signal

import pytest

from onboard import by_ping, onboard, write_config
from rtsas.formats.recording import Recording
from rtsas.formats.stored import read_table
from support import scenario, simulated


def pings_by_survey(folder):
    """Those navigated and those sounded; each survey must start at its own origin and the true depth."""
    found = []
    for results in (folder / "live", *sorted((folder / "live").glob("survey-*"))):
        rows = read_table(results / "navigation.csv")
        assert (abs(rows["north_m"][0]), rows["down_m"][0]) == pytest.approx((0, scenario().rig.depth_m), abs=0.06)
        found.append((rows["ping"].tolist(), sorted(set(read_table(results / "soundings.csv")["ping"].tolist()))))
    return found


@pytest.mark.long
def test_no_ping_joins_the_wrong_survey_or_track(short_folder):
    groups = by_ping(simulated(scenario(24))[1])
    with onboard(write_config(short_folder)) as vehicle:

        def send_across_an_end(last, name):
            """Two pings each side of it, while that node is stopped."""
            os.kill(pid := vehicle.status[name].pid, signal.SIGSTOP)
            vehicle.send(*(group[:-1] for group in groups[last - 1 : last + 3]))
            vehicle.heartbeats("sensors")
            for number in range(last - 1, last + 3):
                vehicle.cables.send(groups[number][-1], last=number == last)
            vehicle.until(lambda: vehicle.status["matched-filter"].pings_out == 2)
            return pid

        def come_back(name, pid):
            os.kill(pid, signal.SIGKILL)
            vehicle.until(lambda: vehicle.status[name].pid != pid and vehicle.status[name].ready)
            vehicle.heartbeats(name)

        vehicle.step(*groups[:3])
        os.kill(send_across_an_end(4, "delay"), signal.SIGCONT)
        vehicle.step(*groups[7:10])
        come_back("unwrap", send_across_an_end(11, "unwrap"))  # the end is lost with it
        vehicle.step(*groups[14:18])
        vehicle.settle(6)
        os.kill(pid := vehicle.status["micronav"].pid, signal.SIGSTOP)
        for checkpoint in vehicle.bus.folder.glob("micronav.checkpoint-?"):
            checkpoint.unlink()
        come_back("micronav", pid)
        vehicle.step(*groups[18:23])
        vehicle.finish(groups[23])

    expected = [list(range(*span)) for span in ((0, 5), (5, 10), (14, 18), (18, 24))]
    assert pings_by_survey(short_folder) == [(pings, pings) for pings in expected]
    second = json.loads((short_folder / "live" / "survey-2" / "summary.json").read_text())
    assert (second["complete"], second["pings_in"], second["dropped"]["unwrap"]) == (True, 7, {"node restarted": 2})
    recorded = [[p.context.number for p in Recording(f).messages()] for f in (short_folder / "recordings").iterdir()]
    assert sorted(recorded) == [list(range(*span)) for span in ((0, 5), (5, 12), (12, 24))]
