"""Lever arms, mountings and clocks."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtsas.config import InputConfig, VelocityConfig
from rtsas.errors import InputError
from rtsas.ingest.rewiring import corrected_samples
from rtsas.installation import Installation
from rtsas.messages import BodyVelocity, Fix, Position
from rtsas.vehicle.readings import SensorReading, spread_out
from rtsas.vehicle.reference import ReferencePoint
from rtsas.vehicle.velocity import velocity_text

INS = InputConfig("ins")


def turning(roll_deg=0.0, pitch_deg=0.0, heading_deg=90.0, rate_deg_s=0.0, source=INS):
    """With attitude from 99 to 100 s. The heading is that at the end."""
    reference = ReferencePoint()
    for time_s in np.linspace(99, 100, 51):
        reference.messages(
            SensorReading("heading", ((heading_deg + rate_deg_s * (time_s - 100)) % 360,), time_s), source, 0
        )
        (last,) = reference.messages(SensorReading("attitude", (roll_deg, pitch_deg), time_s), source, 0)
    return reference, last


def test_a_dvl_in_the_bow_of_a_vehicle_turning_through_north_loses_its_swing():
    reference, _ = turning(heading_deg=0.1, rate_deg_s=10)
    reading = SensorReading("velocity", (1.5, 2 * np.radians(10), 0), 100.0)
    (dvl,) = reference.messages(reading, InputConfig("dvl", lever_arm_m=(2, 0, 0.5)), 0)
    assert dvl.velocity_m_s[0] == pytest.approx([1.5, 0, 0], abs=1e-9)


def test_a_dvl_mounted_at_45_degrees_is_turned_back():
    reading = SensorReading("velocity", (1, -1, 0), 100.0)
    (dvl,) = ReferencePoint().messages(reading, InputConfig("dvl", mounting_deg=(0, 0, 45)), 0)
    assert dvl.velocity_m_s[0] == pytest.approx([2**0.5, 0, 0], abs=1e-9)


def test_depth_altitude_and_position_move_along_the_lever_arm():
    reference, _ = turning(pitch_deg=30)
    bow = InputConfig("bow", lever_arm_m=(2, 0, 0))  # 1 m above the reference point, and 1.73 m east of it

    def moved(quantity, *values, source=bow):
        return reference.messages(SensorReading(quantity, values, 100.0), source, 0)[0]

    assert (moved("depth", 20).depth_m[0], moved("altitude", 8).altitude_m[0]) == pytest.approx((21, 7), abs=1e-9)
    assert moved("position", 0, 10).coordinates[0] == pytest.approx([0, 10 - 3**0.5 / 111_319.49], abs=1e-9)
    assert isinstance(moved("position", 0, 10, source=replace(bow, address="usbl", use=("fix",))), Fix)


def test_a_tilted_attitude_sensor_gives_the_vehicles_angles():
    vehicle, mounting = (Rotation.from_euler("ZYX", each, degrees=True) for each in ([350, 5, -3], [90, 2, 10]))
    heading, pitch, roll = (vehicle * mounting).as_euler("ZYX", degrees=True)
    _, attitude = turning(roll, pitch, heading, source=replace(INS, mounting_deg=(10, 2, 90)))
    assert attitude.angles_deg[0] == pytest.approx([-3, 5, 350], abs=1e-9)


@pytest.mark.parametrize(
    ("clock", "stamp_s", "time_s"), [("sentence", 50.0, 49.97), ("arrival", 50.0, 99.77), ("sentence", None, 99.77)]
)
def test_latency_is_taken_from_the_time_of_either_clock(clock, stamp_s, time_s):
    source = InputConfig("", clock=clock, latency_s=0.03)
    (depth,) = ReferencePoint().messages(SensorReading("depth", (5,), stamp_s, age_s=0.2), source, 100.0)
    assert depth.time_s[0] == pytest.approx(time_s, abs=1e-9)


def test_what_is_not_asked_for_is_passed_over_and_what_needs_an_attitude_is_refused_without_one():
    reference, _ = turning()
    assert reference.messages(SensorReading("depth", (5,), 100.0), InputConfig("", use=("attitude",)), 0) == []
    with pytest.raises(InputError, match="needs the attitude"):
        reference.messages(SensorReading("depth", (5,), 105.0), InputConfig("", lever_arm_m=(1, 0, 0)), 0)
    with pytest.raises(InputError, match="no heading"):
        reference.messages(SensorReading("attitude", (0, 0), 105.0), INS, 0)


def test_our_velocity_is_moved_to_where_the_ins_expects_its_dvl():
    class Navigation:
        time_s, body = 1e9, BodyVelocity(np.array([1.5, 0, 0]), np.eye(3), np.array([0, 0, 0.1]), 0.1, True, 7.0, 1490)

    text = velocity_text(Navigation, VelocityConfig("", "pd6", lever_arm_m=(2, 0, 0.5)), 0.1, 0.2)
    assert ":BS,  +200, +1500,    +0,A\r\n" in text
    assert ",   6.50,  0.00\r\n" in text
    assert text.split("\r\n")[1].startswith(":TS,01090901464000,")


@pytest.mark.parametrize(("period_s", "late_s"), [(0.1, 0), (0.1, 0.0995), (0.25, 0), (1, 0)])
def test_a_slow_or_bunched_heading_is_drawn_out_with_a_doubt_that_covers_it(period_s, late_s):
    def true_deg(time_s):
        return 10 + np.sin(2 * time_s)

    reference, errors = ReferencePoint(), []
    headings = [(t + late_s * (t == 8), "heading", (true_deg(t),)) for t in np.arange(0, 10, period_s).round(6)]
    for time_s, quantity, values in sorted([*headings, *((t, "attitude", (0, 0)) for t in np.arange(0.003, 10, 0.01))]):
        with suppress(InputError):  # too long after the last heading
            for message in reference.messages(SensorReading(quantity, values), INS, time_s):
                errors.append((abs(message.angles_deg[0, 2] - true_deg(time_s)), message.heading_doubt_deg, time_s))
    error_deg, doubt_deg, _ = np.array([each for each in errors if each[2] > 3]).T
    assert (error_deg < 2 * doubt_deg + 2 * late_s).all()
    assert error_deg.max() < (0.3 if period_s == 0.1 else 0.65)


def test_a_reckoned_position_is_no_fix():
    source = InputConfig("", use=("fix", "position"))
    for reckoned, kind in (False, Fix), (True, Position):
        (message,) = ReferencePoint().messages(SensorReading("position", (1, 2), 5.0, reckoned=reckoned), source, 0)
        assert type(message) is kind


def test_lines_that_were_held_up_and_came_together_get_their_own_ages():
    held = [SensorReading("attitude", (n, 0)) for n in range(5)] + [SensorReading("depth", (5,), t) for t in (7.0, 7.3)]
    ages_s = [each.age_s for each in spread_out(held, 100.05, {"attitude": 100.0})]
    assert ages_s == pytest.approx([0.04, 0.03, 0.02, 0.01, 0, 0.3, 0], abs=1e-9)


def test_lever_arms_are_right_once_ingest_has_applied_the_installation_model():
    installation = Installation(negate_pitch=True, negate_heading=True, negate_depth=True, dvl_axes="y,x,-z")
    reference = ReferencePoint(installation)
    for time_s in np.linspace(99, 100, 51):
        reference.messages(SensorReading("heading", (-10 * time_s % 360,), time_s), INS, 0)
        reference.messages(SensorReading("attitude", (0, -30), time_s), INS, 0)

    def mended(quantity, *values):
        (message,) = reference.messages(
            SensorReading(quantity, values, 100.0), InputConfig("", lever_arm_m=(2, 0, 0)), 0
        )
        return corrected_samples(message, installation)

    swing_m_s = 2 * np.cos(np.radians(30)) * np.radians(10)
    assert mended("depth", -20).depth_m[0] == pytest.approx(21, abs=1e-9)
    assert mended("velocity", swing_m_s, 1.5, -0.1).velocity_m_s[0] == pytest.approx([1.5, 0, 0.1], abs=1e-6)
