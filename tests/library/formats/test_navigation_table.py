import h5py
import numpy as np
import pytest

from rtsas.errors import InputError
from rtsas.formats.navigation_table import read_navigation
from rtsas.sim.assess import assess
from rtsas.sim.files import truth_path
from support import assert_navigates, in_process

CLEAN = "time_s,roll_deg,pitch_deg,heading_deg,depth_m\n1750000000.5,1.5,-2.5,359.5,\n1750000001.5,1.25,-2.0,0.5,20.5\n"


def test_a_survey_without_sensors_is_processed_with_them_from_a_table(survey, copy, tmp_path):
    titles = {
        "attitude": ["roll_deg", "pitch_deg", "heading_deg"],
        "position": ["latitude_deg", "longitude_deg"],
        "depth": ["depth_m"],
        "dvl": ["forward_m_s", "starboard_m_s", "down_m_s", "altitude_m"],
    }
    columns, rows = [name for names in titles.values() for name in names], []
    with h5py.File(copy, "r+") as file:
        for name, names in titles.items():
            group = file.pop(name)
            stored = ["velocity_m_s", "altitude_m"] if name == "dvl" else names
            for time_s, values in zip(group["time_s"], np.column_stack([group[key] for key in stored]), strict=True):
                cells = dict(zip(names, values, strict=True))
                rows.append(",".join(map(str, [time_s, *(cells.get(column, "") for column in columns)])))
    (table := tmp_path / "nav.csv").write_text("\n".join([",".join(["time_s", *columns]), *rows]))
    assert in_process("process", copy, "--out", tmp_path / "a")[0] == 2
    assert in_process("process", copy, "--navigation-csv", table, "--out", tmp_path / "b", "--no-export") == (0, "")
    errors = assess(tmp_path / "b", truth_path(survey))
    assert_navigates(errors)
    assert np.abs(errors.position_m).max() < 0.02
    assert '"origin_latitude_deg": 4' in (tmp_path / "b" / "summary.json").read_text()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN.replace("depth_m\n", "depth_m\ns,deg,°,-,m\n"), "utf-8"),
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8-sig"),
        ("INS export\n\n" + CLEAN.replace(",", "\t").upper(), "utf-16"),
        (CLEAN.replace("roll_deg,pitch_deg,heading_deg", "Roll (°),Pitch [deg],Yaw"), "cp1252"),
        (CLEAN.replace("1750000000", "2025-06-15T15:06:40").replace("1750000001", "2025-06-15 15:06:41"), "utf-8"),
    ],
)
def test_tables_read_alike_as_people_save_them(tmp_path, text, encoding):
    (path := tmp_path / "nav.csv").write_text(text, encoding, newline="\r\n")
    series = read_navigation(path).series
    assert (series["attitude"].time_s - 1.75e9).tolist() == [0.5, 1.5]
    assert series["attitude"].values.tolist() == [[1.5, -2.5, 359.5], [1.25, -2, 0.5]]
    assert (series["depth"].time_s.tolist(), series["depth"].values.tolist()) == ([1750000001.5], [[20.5]])


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (CLEAN.replace("pitch_deg", "pitch_rad"), "line 1 names no column pitch_deg"),
        (CLEAN.replace("depth_m\n", "depth_m\ns,rad,deg,deg,m\n"), "line 1 names no column roll_deg"),
        (CLEAN.replace("depth_m", "Roll"), "line 1 names roll_deg twice"),
        (CLEAN.replace("-2.0", "level"), "line 3.*pitch_deg"),
        ("time,speed\n1,2\n2,3\n", "has no values under any of the titles"),
    ],
)
def test_faults_are_named(tmp_path, text, complaint):
    (path := tmp_path / "nav.csv").write_text(text)
    with pytest.raises(InputError, match=f"nav.csv: {complaint}"):
        read_navigation(path)
