"""Direct backprojection against the delay-and-sum of three packages from PyPI, on one core.

All form one image from the same echoes of a point. The sonar stands still for each ping, and every element sees every
pixel, so that all do the same sums. An update is one element added to one pixel. Compiling is left out.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rtsas.config import ImagingConfig
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.navigated_ping import EchoRecord, NavigatedPing
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.records import packed
from rtsas.messages import SoundSpeed
from rtsas.sim.rigs import PRESETS

from .common import Row, by_turns, one_core

LEAST, PINGS, SAMPLES, SPEED_M_S = 1.5, 8, 8192, 1500.0
LEVEL = {"tilt_deg": 0, "tx_position_m": (0, 0, 0), "rx_centre_m": (0, 0, 0)}  # two of the peers work in a plane
(HEAD,) = replace(PRESETS["hisas"], rows=1, sides=("starboard",), **LEVEL).heads()
GRID, TARGET_M = PixelGrid.around(np.array([0, 100.0]), np.array([6.4, 6.4]), 0.025), np.array([0.5, 101, 0])
TX_M = np.outer((np.arange(PINGS) - (PINGS - 1) / 2) * HEAD.elements * HEAD.spacing_m / 2, [1, 0, 0])
RX_M = TX_M[:, None] + HEAD.rx_position_m[0]
POINTS_M = GRID.points_m(np.zeros(GRID.shape)).reshape(-1, 3)


def _echoes() -> np.ndarray:
    """(pings, elements, samples)"""
    travel_s = (np.linalg.norm(TARGET_M - TX_M, axis=1)[:, None] + np.linalg.norm(TARGET_M - RX_M, axis=2))[
        ..., None
    ] / SPEED_M_S
    envelope = np.sinc(HEAD.bandwidth_hz * (np.arange(SAMPLES) / HEAD.sample_rate_hz - travel_s))
    return (envelope * np.exp(-2j * np.pi * HEAD.carrier_hz * travel_s)).astype(np.complex64)


def ours(echoes: np.ndarray):
    water, live, shots = SoundSpeed(SPEED_M_S, np.zeros(0), np.zeros(0), 0.0), np.ones((1, HEAD.elements), bool), []
    for n, tx_m in enumerate(TX_M):
        record, poses = (
            EchoRecord(packed(echoes[n][None]), 0.0, HEAD.sample_rate_hz, 0.0, live),
            np.array([np.c_[np.eye(3), tx_m]] * 2),
        )
        placed = tx_m, poses, record.last_s, np.zeros(3), np.zeros((0, 4)), 0.0, 0.0, 0.0, None
        shots.append(NavigatedPing(n, float(n), HEAD, record, water, *placed))
    return lambda: Aperture(shots, ImagingConfig(method="direct")).image(GRID, np.zeros(GRID.shape))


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
    band, pixels_m = (
        (HEAD.sample_rate_hz, HEAD.carrier_hz, 0.0, SPEED_M_S, np.zeros(2)),
        POINTS_M[:, [0, 2, 1]].T.copy(),
    )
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
        waves, along = (
            (STAIWavefront(), ReflectedWavefront()),
            FastInterpLinspace(0.0, 1 / HEAD.sample_rate_hz, SAMPLES),
        )
        rest = SPEED_M_S, WaveData(t0=0.0), along, HEAD.carrier_hz, NoApodization()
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
    delays_s = np.where(out_m < 2 * HEAD.spacing_m, out_m - out_m.min(), np.nan) / SPEED_M_S

    def image():
        total = 0
        for record, tx_m in zip(echoes, TX_M, strict=True):
            (settings := pymust.utils.Param()).c, settings.pitch = SPEED_M_S, HEAD.spacing_m
            settings.fs, settings.fc, settings.Nelements = HEAD.sample_rate_hz, HEAD.carrier_hz, HEAD.elements
            along_m, out_m = ((POINTS_M - tx_m)[:, n].reshape(-1, 1) for n in range(2))
            total = total + pymust.dasmtx(record.T, along_m, out_m, delays_s, settings, "linear") @ record.ravel()
        return total

    return image


def measure(_: Path) -> list[Row]:
    one_core()
    echoes = _echoes()
    rivals = {each.__name__: each(echoes) for each in (ours, vbeam, ultraspy, pymust)}
    images = {name: np.asarray(run()).ravel() for name, run in rivals.items()}
    for name, image in images.items():
        alike = abs(np.vdot(images["ours"], image)) / np.linalg.norm(images["ours"]) / np.linalg.norm(image)
        assert alike > 0.9, f"{name}'s image has a coherence of {alike:.2f} with ours"
    rates = {
        name: len(POINTS_M) * PINGS * HEAD.elements / seconds / 1e6 for name, seconds in by_turns(rivals, 5).items()
    }
    gain = rates["ours"] / max(rate for name, rate in rates.items() if name != "ours")
    basis = "million updates a second: " + ", ".join(f"{name} {rate:.0f}" for name, rate in rates.items())
    return [Row("Direct backprojection over the fastest peer", f"{LEAST}x", f"{gain:.1f}x", gain >= LEAST, basis)]
