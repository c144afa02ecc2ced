from pathlib import Path

from rtsas.sim.hardware import sentence
from support import rtsas

EXAMPLE = Path(__file__).parents[3] / "systemd" / "rtsas.toml"


def test_check_says_what_a_configuration_will_do_and_what_is_amiss(tmp_path):
    assert rtsas("check", EXAMPLE, cwd=tmp_path).returncode == 0
    (path := tmp_path / "c.toml").write_text(f"""
        [sonar]
        address = "tcp-listen://:7500"
        [[input]]
        address = "serial://{tmp_path}/ttyDVL"
        baud = 9600
        use = "velocity"
        [[input]]
        address = "udp://:7501"
        use = ["depth", "velocity"]
        [[velocity]]
        address = "serial://{tmp_path}/ttyDVL"
        baud = 9600
        [recorder]
        directory = "later/recordings"
        reserve_mb = 1e9
    """)
    done = rtsas("check", path)
    assert (done.returncode, done.stderr, done.stdout.count("WARNING")) == (1, "", 6)
    for words in (
        "writer, sonar, sensors, velocity, recorder, imaging\n",
        "input[2] gives velocity only while input[1] does not",
        "room for only 1.7 reports",
        "sonar: tcp-listen://127.0.0.1:7500",
        "ttyDVL is not there",
        "gives attitude and heading",
        "less than recorder.reserve_mb",
    ):
        assert words in done.stdout
    assert not (tmp_path / "later").exists()


def test_inspect_describes_a_survey(survey):
    text = rtsas("inspect", survey).stdout
    for words in (
        "pings: 12 in 1.1 s",
        "10.00 Hz",
        "head starboard: to starboard, 2 rows of 12",
        "300 kHz",
        "to 30 m",
        "at 100.0 Hz",
    ):
        assert words in text


def test_inspect_reads_a_sensors_log_and_refuses_other_files(tmp_path):
    line = sentence("PASHR,120000.00,224.19,T,-01.26,+00.83,+00.00,0.1,0.1,0.2,1,1")
    (path := tmp_path / "ins.log").write_bytes(line * 3 + line.replace(b"224", b"225"))
    text = rtsas("inspect", path).stdout
    assert "attitude: 3 readings, the last -1.26, 0.83 at " in text
    assert "rejected 1: sentence has a wrong checksum" in text
    path.write_bytes(sentence("PASHR,120000.00,224.19,T,-01.26,+00.83,+00.00,0.1,0.1,0.2,1,0"))  # as an SBG's
    text = rtsas("inspect", path).stdout
    assert ("attitude: 1 readings, the last -1.26, 0.83" in text, "pashr_good_status" in text) == (True, True)
    path.write_text("Dear diary")
    refused = rtsas("inspect", path)
    assert (refused.returncode, "ins.log: is no survey, recording, or log" in refused.stderr) == (2, True)
