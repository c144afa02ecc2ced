from pathlib import Path

import h5py
import numpy as np
import pytest

from rtsas.config import Config
from rtsas.errors import InputError
from rtsas.formats.survey import Survey
from rtsas.messages import Attitude, Dvl, Fix, Position, RawPing
from rtsas.products.process import process_messages
from rtsas.sim.files import write_survey
from rtsas.sim.sensors import SensorErrors
from support import as_complex, pings_of, scenario, simulated


def read(path):
    with Survey(path) as survey:
        return list(survey.messages())


def rewrite(file, name, change):
    values = change(file[name][()])
    del file[name]
    file[name] = values


@pytest.mark.parametrize("stretch", [5, 1024])
def test_a_file_gives_back_what_was_sent_with_sensors_ahead_of_their_ping(survey, monkeypatch, stretch):
    for module in ("survey", "survey_sensors"):
        monkeypatch.setattr(f"rtsas.formats.{module}.STRETCH", stretch)
    sent, got = simulated(scenario())[1], read(survey)
    for a, b in zip(pings_of(sent), pings_of(got), strict=True):
        assert (a.number, a.time_s) == (b.number, b.time_s)
        assert np.array_equal(a.heads[1].samples, b.heads[1].samples)
    for kind, field in (Attitude, "angles_deg"), (Dvl, "velocity_m_s"), (Position, "coordinates"):
        assert np.array_equal(
            *(np.vstack([getattr(m, field) for m in each if isinstance(m, kind)]) for each in (sent, got))
        )
    for n, message in enumerate(got):
        if isinstance(message, RawPing):
            latest_s = [m.time_s[-1] for m in got[:n] if isinstance(m, Attitude)][-1]
            assert 0 <= latest_s - message.end_s < 0.01


@pytest.mark.parametrize(("index", "stamp_s"), [(70, 1.76e9), (70, np.inf), (0, 1.76e9), (-1, 0)])
def test_one_wild_time_stamp_costs_one_sample(copy, tmp_path, index, stamp_s):
    with h5py.File(copy, "r+") as file:
        file["attitude/time_s"][index] = stamp_s
        del file["depth"]
        file.create_group("depth")
    with Survey(copy) as survey:
        summary = process_messages(survey.messages(), Config(), tmp_path)
    assert (summary["pings_sonar"], sum(summary["rejected"]["ingest"].values())) == (11, 1)


def test_fixes_come_back_and_must_share_the_frame_of_position(tmp_path):
    sent = simulated(scenario(errors=SensorErrors(fix_sigma_m=0.5)))[1]
    write_survey(path := tmp_path / "x.h5", sent)
    (before,), (after,) = ([m for m in each if isinstance(m, Fix)] for each in (sent, read(path)))
    assert (after.coordinates.tolist(), after.sigma_m.tolist(), after.geographic) == (
        before.coordinates.tolist(),
        [0.5],
        True,
    )
    with h5py.File(path, "r+") as file:
        file.move("position/latitude_deg", "position/north_m")
        file.move("position/longitude_deg", "position/east_m")
    with pytest.raises(InputError, match="fixes and position must both be"):
        Survey(path)


def test_the_manuals_example_file_is_a_survey(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[3] / "docs" / "formats.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(manual.split("```python")[1].split("```")[0])
    with Survey(Path("line.h5")) as survey:
        summary = process_messages(survey.messages(), Config(), tmp_path)
    assert (summary["pings_navigated"], summary["pings_sonar"], summary["soundings"]) == (5, 0, 0)


def test_reads_a_file_as_matlab_writes_it(copy, survey):
    with h5py.File(copy, "r+") as file:
        file.attrs["format"], file.attrs["version"] = np.bytes_("rtsas-survey"), [1.0]
        rewrite(file, "pings/number", lambda x: x[None].astype(float))
        rewrite(file, "attitude/time_s", lambda x: x[:, None].astype(">f8"))
        rewrite(file, "heads/port/boresight", lambda x: x[:, None])
        rewrite(file, "heads/port/samples", lambda x: x.astype("f4").view([("real", "f4"), ("imag", "f4")])[..., 0])
        del file["dvl/altitude_m"], file["depth"], file["dvl"].attrs["sigma_m_s"]
    got, plain = read(copy), read(survey)
    assert [ping.number for ping in pings_of(got)] == list(range(12))
    assert np.array_equal(pings_of(got)[3].heads[0].samples, as_complex(pings_of(plain)[3].heads[0].samples))
    assert next(m for m in got if isinstance(m, Dvl)).sigma_m_s == 0.02


def attribute(group, name, value):
    return lambda file: file[group].attrs.create(name, value)


def changed(name, change):
    return lambda file: rewrite(file, name, change)


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda f: f.attrs.pop("format"), "is not a survey"),
        (attribute("/", "version", 2), "version 2, and this rtsas reads 1"),
        (lambda f: f.attrs.pop("sound_speed_m_s"), "attribute sound_speed_m_s is missing"),
        (lambda f: f.pop("attitude"), "attitude is missing"),
        (lambda f: f.move("attitude/roll_deg", "attitude/Roll_deg"), r"roll_deg is missing \(there is a Roll_deg\)"),
        (lambda f: f.pop("heads/port/replica"), "heads/port/replica is missing"),
        (lambda f: [f.pop(f"heads/{side}") for side in ("port", "starboard")], "there are 0 heads"),
        (attribute("heads/port", "carrier_hz", "300k"), "heads/port/carrier_hz is '300k'"),
        (attribute("heads/port", "carrier_hz", 300), "heads/port/bandwidth_hz is 60000, over twice carrier_hz"),
        (attribute("heads/port", "sample_rate_hz", 0), "heads/port/sample_rate_hz is 0"),
        (attribute("dvl", "sigma_m_s", -1), "dvl/sigma_m_s is -1"),
        (changed("heads/port/samples", lambda x: x[1:]), r"heads/port/samples has shape \(11,.* has 12 pings"),
        (changed("heads/port/samples", np.transpose), "MATLAB writes axes in reverse"),
        (changed("heads/port/samples", lambda x: x.astype("u2")), "heads/port/samples are of type uint16"),
        (
            changed("heads/port/rx_position_m", lambda x: x[:, 1:]),
            "2 rows of 12 elements, but rx_position_m has 2 of 11",
        ),
        (changed("heads/port/rx_position_m", lambda x: x * 1000), "heads/port/rx_position_m has a value"),
        (changed("heads/port/rx_position_m", lambda x: x**3), "heads/port/rx_position_m must space"),
        (changed("heads/port/boresight", lambda x: [0, 0, 1]), "heads/port/boresight points to neither"),
        (changed("heads/port/replica", lambda x: 0 * x), "heads/port/replica must be"),
        (changed("attitude/pitch_deg", lambda x: x[1:]), "attitude/pitch_deg has .* but attitude/time_s has"),
        (changed("attitude/time_s", lambda x: x - x[0]), "attitude/time_s runs from 0.0"),
        (changed("dvl/velocity_m_s", np.transpose), r"dvl/velocity_m_s has shape \(3, "),
        (changed("depth/depth_m", lambda x: "deep"), "depth/depth_m must be an array of numbers"),
        (changed("pings/number", lambda x: np.minimum(x, 4)), "pings/number does not rise at index 5"),
        (changed("pings/time_s", lambda x: x.astype("f4")), "pings/time_s is float32"),
    ],
)
def test_a_wrong_field_is_named(copy, damage, complaint):
    with h5py.File(copy, "r+") as file:
        damage(file)
    with pytest.raises(InputError, match=f"copy.h5: .*{complaint}"):
        Survey(copy)


def test_a_ping_too_large_is_refused_before_it_is_read(copy):
    with h5py.File(copy, "r+") as file:
        del file["heads/port/samples"]
        file.create_dataset("heads/port/samples", (12, 2, 12, 740_000, 2), "i2", chunks=True)
    with pytest.raises(InputError, match="the limit is 16777216"):
        Survey(copy)


@pytest.mark.parametrize(("share", "complaint"), [(0, "not an HDF5 file"), (1e-5, "cut off"), (0.5, "is cut off")])
def test_a_cut_off_file(copy, share, complaint):
    copy.write_bytes(copy.read_bytes()[: int(share * copy.stat().st_size)])
    with pytest.raises(InputError, match=complaint):
        Survey(copy)


def test_slips_that_would_pass_in_silence_get_a_note(copy):
    with h5py.File(copy, "r+") as file:
        file.move("position", "Position"), file.move("dvl/altitude_m", "dvl/altitude")
        file["depth/depth_m"][:] = -20
        file["my_own/notes"] = 1
    with Survey(copy) as survey:
        assert [note.removeprefix(f"{copy}: ").partition(";")[0] for note in survey.notes] == [
            "Position is passed over",
            "dvl/altitude is passed over",
            "depth/depth_m is negative, which is above the surface",
        ]
