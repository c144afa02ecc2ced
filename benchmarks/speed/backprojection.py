"""Direct backprojection against the delay-and-sum of three packages from PyPI, on one core.

All form one image from the same echoes of a point. The sonar stands still for each ping, and every element sees every
pixel, so that all do the same sums. An update is one element added to one pixel. Compiling is left out.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rtsas.config import ImagingConfig
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.bfloat16 import to_bfloat16
from rtsas.imaging.navigated_ping import EchoRecord, NavigatedPing
from rtsas.imaging.pixels import PixelGrid
from rtsas.messages import SoundSpeed
from rtsas.sim.rigs import PRESETS

from .common import Row, by_turns, one_core

MIN_SPEED_UP = 1.5
PINGS = 8
SAMPLES = 8192
SOUND_SPEED_M_S = 1500.0
LEVEL = {"tilt_deg": 0, "tx_position_m": (0, 0, 0), "rx_centre_m": (0, 0, 0)}  # two of the peers work in a plane
(HEAD,) = replace(PRESETS["hisas"], rows=1, sides=("starboard",), **LEVEL).heads()
GRID = PixelGrid.around(np.array([0, 100.0]), np.array([6.4, 6.4]), 0.025)
TARGET_M = np.array([0.5, 101, 0])
TX_M = np.outer((np.arange(PINGS) - (PINGS - 1) / 2) * HEAD.elements * HEAD.spacing_m / 2, [1, 0, 0])
RX_M = TX_M[:, None] + HEAD.rx_position_m[0]
POINTS_M = GRID.points_m(np.zeros(GRID.shape)).reshape(-1, 3)


def _echoes() -> np.ndarray:
    """(pings, elements, samples)"""
    path_m = np.linalg.norm(TARGET_M - TX_M, axis=1)[:, None] + np.linalg.norm(TARGET_M - RX_M, axis=2)
    travel_s = path_m[..., None] / SOUND_SPEED_M_S
    envelope = np.sinc(HEAD.bandwidth_hz * (np.arange(SAMPLES) / HEAD.sample_rate_hz - travel_s))
    return (envelope * np.exp(-2j * np.pi * HEAD.carrier_hz * travel_s)).astype(np.complex64)


def ours(echoes: np.ndarray):
    water = SoundSpeed(SOUND_SPEED_M_S, np.zeros(0), np.zeros(0), 0.0)
    live = np.ones((1, HEAD.elements), bool)
    pings = []
    for n, tx_m in enumerate(TX_M):
        record = EchoRecord(to_bfloat16(echoes[n][None]), 0.0, HEAD.sample_rate_hz, 0.0, live)
        ping = NavigatedPing(
            number=n,
            time_s=float(n),
            head=HEAD,
            record=record,
            water=water,
            tx_m=tx_m,
            poses=np.array([np.c_[np.eye(3), tx_m]] * 2),
            pose_step_s=record.last_s,
            shift_m=np.zeros(3),
            soundings_m=np.zeros((0, 4)),
            seafloor_down_m=0.0,
            sigma_down_m=0.0,
            roll_sigma_rad=0.0,
            origin_deg=None,
        )
        pings.append(ping)
    return lambda: Aperture(pings, ImagingConfig(method="direct")).image(GRID, np.zeros(GRID.shape))


def ultraspy(echoes: np.ndarray):
    from ultraspy.cpu.kernels.numba_cores.das import delay_and_sum

    tx_m, rx_m = (np.ascontiguousarray(each[..., [0, 2, 1]].transpose(2, 0, 1)) for each in (TX_M[:, None], RX_M))
    probe = (
        tx_m,
        rx_m,
        np.zeros(tx_m.shape[1:]),
        np.zeros(rx_m.shape[1:]),
        np.zeros((PINGS, 1)),
    )
    band = (HEAD.sample_rate_hz, HEAD.carrier_hz, 0.0, SOUND_SPEED_M_S, np.zeros(2))
    pixels_m = POINTS_M[:, [0, 2, 1]].T.copy()
    return lambda: delay_and_sum(echoes, True, *probe, 0, *band, *pixels_m, 1, 0, 0, 0.0, 0, 1, 1, False)


def vbeam(echoes: np.ndarray):
    import jax
    from vbeam.apodization import NoApodization
    from vbeam.core import ElementGeometry, ReflectedWavefront, WaveData, signal_for_point
    from vbeam.fastmath import backend_manager
    from vbeam.interpolation import FastInterpLinspace
    from vbeam.wavefront import STAIWavefront

    backend_manager.active_backend = "jax"

    def one(point_m, tx_m, rx_m, record):
        waves = (STAIWavefront(), ReflectedWavefront())
        along = FastInterpLinspace(0.0, 1 / HEAD.sample_rate_hz, SAMPLES)
        rest = SOUND_SPEED_M_S, WaveData(t0=0.0), along, HEAD.carrier_hz, NoApodization()
        return signal_for_point(ElementGeometry(tx_m), point_m, ElementGeometry(rx_m), record, *waves, *rest)

    @jax.jit
    def image(points_m, *channels):
        """Element by element, which is the quickest order that was found."""

        def add(total, channel):
            return total + jax.vmap(one, (0, None, None, None))(points_m, *channel), None

        return jax.lax.scan(add, jax.numpy.zeros(len(points_m), np.complex64), channels)[0]

    given = POINTS_M, np.repeat(TX_M, HEAD.elements, axis=0), RX_M.reshape(-1, 3), echoes.reshape(-1, SAMPLES)
    given = [jax.numpy.asarray(each) for each in given]
    return lambda: image(*given).block_until_ready()


def pymust(echoes: np.ndarray):
    """Its matrix is made anew for each ping, since a vehicle's path is never the same twice."""
    import pymust

    # It sends from its own elements, and needs four. These delays make them one source at the middle.
    out_m = np.abs(HEAD.rx_position_m[:, :, 0])
    delays_s = np.where(out_m < 2 * HEAD.spacing_m, out_m - out_m.min(), np.nan) / SOUND_SPEED_M_S

    def image():
        total = 0
        for record, tx_m in zip(echoes, TX_M, strict=True):
            settings = pymust.utils.Param()
            settings.c = SOUND_SPEED_M_S
            settings.pitch = HEAD.spacing_m
            settings.fs = HEAD.sample_rate_hz
            settings.fc = HEAD.carrier_hz
            settings.Nelements = HEAD.elements
            along_m, out_m = ((POINTS_M - tx_m)[:, n].reshape(-1, 1) for n in range(2))
            total = total + pymust.dasmtx(record.T, along_m, out_m, delays_s, settings, "linear") @ record.ravel()
        return total

    return image


def measure(_: Path) -> list[Row]:
    one_core()
    echoes = _echoes()
    implementations = {each.__name__: each(echoes) for each in (ours, vbeam, ultraspy, pymust)}
    images = {name: np.asarray(run()).ravel() for name, run in implementations.items()}
    for name, image in images.items():
        coherence = abs(np.vdot(images["ours"], image)) / np.linalg.norm(images["ours"]) / np.linalg.norm(image)
        assert coherence > 0.9, f"{name}'s image has a coherence of {coherence:.2f} with ours"
    rates = {
        name: len(POINTS_M) * PINGS * HEAD.elements / seconds / 1e6
        for name, seconds in by_turns(implementations, 5).items()
    }
    speed_up = rates["ours"] / max(rate for name, rate in rates.items() if name != "ours")
    basis = "million updates a second: " + ", ".join(f"{name} {rate:.0f}" for name, rate in rates.items())
    return [
        Row(
            "Direct backprojection over the fastest peer",
            f"{MIN_SPEED_UP}x",
            f"{speed_up:.1f}x",
            speed_up >= MIN_SPEED_UP,
            basis,
        )
    ]
