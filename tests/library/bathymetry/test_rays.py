import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from rtsas.messages import SoundSpeed
from rtsas.rays import refract, trace


@pytest.mark.parametrize("depression_rad", [-0.5, -0.1, 0.0, 0.03, 0.2, 0.9])
@pytest.mark.parametrize("start_m", [5.0, 25.0, 40.0, 58.0, 95.0])
def test_rays_follow_the_ray_equations(depression_rad, start_m):
    depth_m, speed_m_s = np.array([0, 20, 40, 60, 100.0]), np.array([1520, 1520, 1480, 1490, 1530.0])

    def rates(_, ray):
        speed = np.interp(ray[1], depth_m, speed_m_s)
        gradient = (np.interp(ray[1] + 1e-6, depth_m, speed_m_s) - speed) / 1e-6
        return speed * np.cos(ray[2]), speed * np.sin(ray[2]), -gradient * np.cos(ray[2])

    expected = solve_ivp(rates, (0, 0.15), [0, start_m, depression_rad], max_step=2e-3, rtol=1e-9, atol=1e-9).y[:2, -1]
    found = trace(depth_m, speed_m_s, np.array([start_m]), np.array([depression_rad]), np.array([0.15]))
    assert np.abs(np.ravel(found) - expected).max() < 2e-3


def test_refraction_bends_a_level_ray_into_a_circle():
    water = SoundSpeed(1500.0, np.array([0, 200.0]), np.array([1512, 1492.0]))  # 2 m/s too fast at the sonar
    north_m, east_m, down_m = refract(np.array([[0, 0, 100.0]]), np.array([[0, 150, 100.0]]), water)[0]
    assert (north_m, np.hypot(east_m, down_m - 100 - 15000)) == pytest.approx((0, 15000), abs=1e-6)
    assert down_m == pytest.approx(100.75, abs=1e-3)


def traced(depth_m, speed_m_s, start_m, depression_rad, seconds):
    return np.ravel(
        trace(np.array(depth_m, float), np.array(speed_m_s, float), *np.c_[[start_m, depression_rad, seconds]])
    )


@given(st.floats(-1.2, 1.2), st.floats(0.01, 2), st.floats(0.01, 0.4), st.sampled_from([-1, 1]), st.integers(2, 50))
def test_one_gradient_gives_the_closed_form_however_it_is_layered(depression_rad, gradient, seconds, sign, layers):
    """The ray is a circle about the depth at which the speed would be zero."""
    depth_m, gradient = np.linspace(0, 1400, layers), sign * gradient / 2
    radius_m = 1500 / (gradient * np.cos(depression_rad))
    last_rad = 2 * np.arctan(np.tan(np.pi / 4 + depression_rad / 2) * np.exp(-gradient * seconds)) - np.pi / 2
    expected = radius_m * np.array(
        [np.sin(depression_rad) - np.sin(last_rad), np.cos(last_rad) - np.cos(depression_rad)]
    )
    found = traced(depth_m, 1500 + gradient * (depth_m - 700), 700, depression_rad, seconds)
    assert found - [0, 700] == pytest.approx(expected, abs=1e-4)


def test_a_ray_turns_where_snell_says_and_comes_back_to_its_depth():
    depression_rad, gradient = 0.1, 0.5
    to_turn_s, skip_m = np.arctanh(np.sin(depression_rad)) / gradient, 2 * 1500 * np.tan(depression_rad) / gradient
    depth_m = np.linspace(0, 100, 41)
    water = depth_m, 1500 + gradient * (depth_m - 50), 50, depression_rad
    turn_m = 50 + 1500 * (1 / np.cos(depression_rad) - 1) / gradient
    assert traced(*water, to_turn_s) == pytest.approx([skip_m / 2, turn_m], abs=1e-6)
    assert traced(*water, 2 * to_turn_s) == pytest.approx([skip_m, 50], abs=1e-6)


def test_a_ray_in_a_duct_turns_again_and_again():
    to_turn_s = np.arctanh(np.sin(0.05)) / 2
    found = traced([0, 50, 100], [1600, 1500, 1600], 50, 0.05, 7 * to_turn_s)
    assert found == pytest.approx([7 * 750 * np.tan(0.05), 50 - 750 * (1 / np.cos(0.05) - 1)], abs=1e-6)


def test_a_sharp_layer_refracts_by_snells_law():
    below_rad = np.arccos(np.cos(0.5) * 1450 / 1500)
    found = traced([0, 20, 20.0001, 500], [1500, 1500, 1450, 1450], 0, 0.5, 20 / np.sin(0.5) / 1500 + 0.1)
    assert found == pytest.approx([20 / np.tan(0.5) + 145 * np.cos(below_rad), 20 + 145 * np.sin(below_rad)], abs=1e-3)


def test_below_a_profile_pressure_bends_rays_up():
    water = SoundSpeed(1500.0, np.array([0, 10.0]), np.array([1490, 1490.0]))
    down_m = refract(np.array([[0, 0, 100.0]]), np.array([[0, 200, 100.0]]), water)[0, 2]
    assert down_m == pytest.approx(100 - 0.0165 * 200**2 / 3000, abs=1e-4)
