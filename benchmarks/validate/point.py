"""A point target's width and side lobes, beside those that its band and aperture allow."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.chain import Chain
from rtsas.config import Config, ImagingConfig, MatchedFilterConfig
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.offline import patch_apertures
from rtsas.imaging.path import MicronavPath
from rtsas.imaging.ping_navigator import PingNavigator
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.surface import focus_surface
from rtsas.messages import Ping, RawPing
from rtsas.signal.matched_filter import MatchedFilter
from rtsas.sim.course import Course
from rtsas.sim.rigs import PRESETS, Rig
from rtsas.sim.scenario import Scenario, Simulation, Target
from rtsas.sim.scene.floor import Shape

from .common import Report, panels, table

CASES = ["muscle", "hisas"]
CELLS = np.arange(-1200, 1201) / 20  # of the resolution, from the peak; far enough for the first grating lobe
WIDTH_LIMIT = 1.05
LOBE_LIMIT_DB = 1.5
METHODS = "direct", "factorised"


def measure(preset: str) -> dict[str, Floats]:
    """For theory and each kernel, (2, N) power along the track and across it; and the two lengths of a cell."""
    rig = replace(PRESETS[preset], sides=("starboard",), range_m=PRESETS[preset].range_m * 0.6)
    abeam_m = 0.6 * rig.range_m
    step_m = rig.speed_m_s * rig.ping_period_s
    ahead_m = 1500 / rig.carrier_hz / rig.tx_length_m * abeam_m + 4 * step_m
    course = Course(heading_deg=0)
    targets = (Target(ahead_m, abeam_m, area_m2=10),)
    simulation = Simulation(Scenario(rig, round(2 * ahead_m / step_m), 0, course, shape=Shape(0), targets=targets))
    target_m = simulation.targets_m[0]
    grazing_cosine = abeam_m / np.hypot(abeam_m, rig.altitude_m)
    cell_m = np.array([rig.tx_length_m / 2, 750 / rig.bandwidth_hz / grazing_cosine])
    area = PixelGrid.around(target_m[:2], np.ptp(CELLS) * cell_m, 0.01)
    (aperture,) = patch_apertures(_target_alone(simulation), area, None, ImagingConfig())
    found = {"cell_m": cell_m, "theory": _theory(rig, cell_m, grazing_cosine)}
    for method in METHODS:
        aperture = Aperture(aperture.pings, ImagingConfig(method=method))
        cuts = []
        near = PixelGrid.around(target_m[:2], np.full(2, 0.1), 0.001)
        brightest = np.abs(aperture.image(near, focus_surface([aperture], near))[0]).argmax()
        peak_m = near.first_m + near.pixel_m * np.array(np.unravel_index(brightest, near.shape))
        for axis in range(2):
            pixel_m = cell_m[axis] * (CELLS[1] - CELLS[0])
            line = PixelGrid.around(peak_m, np.where(np.arange(2) == axis, len(CELLS), 1) * pixel_m, pixel_m)
            cuts.append(np.abs(aperture.image(line, focus_surface([aperture], line))[0]).ravel() ** 2)
        found[method] = np.array(cuts) / np.max(cuts, axis=1, keepdims=True)
    return found


def _target_alone(simulation: Simulation) -> Iterator[NavigatedPing]:
    """The whole scene gives the path and the surface. Its seafloor would hide the lobes, so that is taken off."""
    bare = (m for m in Simulation(replace(simulation.scenario, targets=())).messages() if isinstance(m, RawPing))
    placer = PingNavigator(MicronavPath())
    compress = MatchedFilter(MatchedFilterConfig())
    for topic, message in Chain(Config()).run(simulation.messages()):
        if topic == "compressed":
            (seafloor_only,) = compress.process(Ping(message.context, next(bare).heads, np.zeros(4)))[0].heads
            (whole,) = message.heads
            yield from placer.add(
                replace(message, heads=(replace(whole, samples=whole.samples - seafloor_only.samples),))
            )
        else:
            yield from placer.add(message)
    yield from placer.flush()


def _theory(rig: Rig, cell_m: Floats, grazing_cosine: float) -> Floats:
    """The Fourier transform of what is passed: the pulse's spectrum, the transducers' patterns and the weighting."""
    offset_hz = np.linspace(-0.6, 0.6, 121)[:, None] * rig.bandwidth_hz
    sine = np.linspace(-0.6, 0.6, 121)
    replica = rig.heads()[0].replica
    spectrum = np.abs(np.exp(-2j * np.pi * offset_hz * np.arange(len(replica)) / rig.sample_rate_hz) @ replica) ** 2
    edge = np.clip((0.6 - np.abs(sine)) / 0.2, 0, 1)
    sine = sine * 1500 / rig.carrier_hz / rig.tx_length_m
    cycles_per_m = (rig.carrier_hz + offset_hz) / 1500
    passed = spectrum[:, None] * edge**2 * (3 - 2 * edge) * np.sinc(rig.tx_length_m * cycles_per_m * sine)
    passed *= np.sinc(rig.spacing_m * cycles_per_m * sine)
    wavenumbers = 4 * np.pi * cycles_per_m * sine, 4 * np.pi * cycles_per_m * np.sqrt(grazing_cosine**2 - sine**2)
    cuts = [
        [abs((passed * np.exp(1j * k * x)).sum()) ** 2 for x in CELLS * m]
        for k, m in zip(wavenumbers, cell_m, strict=True)
    ]
    return np.array(cuts) / passed.sum() ** 2


def _figures(power: Floats) -> tuple[float, float, float]:
    """The width at half power in cells, and the highest lobes in dB within ten cells and beyond."""
    right, left = (half[: (half < 0.3).argmax() + 1] for half in (power[power.argmax() :], power[power.argmax() :: -1]))
    width = sum(np.interp(-0.5, -half, np.arange(len(half))) for half in (right, left)) * (CELLS[1] - CELLS[0])
    lobes = np.r_[False, (power[1:-1] > power[:-2]) & (power[1:-1] > power[2:]), False] & (np.abs(CELLS) > 1)
    return width, *(10 * np.log10(power[lobes & where].max()) for where in (np.abs(CELLS) < 10, np.abs(CELLS) >= 10))


def report(results: list[dict[str, Floats]]) -> Report:
    figure, axes = panels(4)
    rows = []
    passed_all = True
    for n, (preset, axis) in enumerate((preset, axis) for preset in CASES for axis in range(2)):
        found = results[n // 2]
        direction = ("along", "across")[axis]
        cell_mm = 1e3 * found["cell_m"][axis]
        figures = {name: _figures(found[name][axis]) for name in ("theory", *METHODS)}
        for name, style in zip(figures, ("k:", "C0-", "C1--"), strict=True):
            axes[n].plot(CELLS * cell_mm, 10 * np.log10(found[name][axis] + 1e-9), style, label=name, linewidth=1.2)
        axes[n].set(
            title=f"{preset}, {direction} the track", xlabel="mm", ylim=(-45, 1), xlim=(-8 * cell_mm, 8 * cell_mm)
        )
        widths, near, far = np.transpose(list(figures.values()))
        cells = (" / ".join(f"{value:.1f}" for value in each) for each in (widths * cell_mm, near, far))
        rows.append([f"`{preset}` {direction}", f"{cell_mm:.1f}", *cells])
        passed_all &= bool((widths <= WIDTH_LIMIT * widths[0]).all() and (near <= near[0] + LOBE_LIMIT_DB).all())
    axes[0].set_ylabel("dB")
    axes[0].legend(loc="upper right", fontsize=8)
    header = "cut", "nominal, mm", "width, mm", "highest side lobe, dB", "beyond ten cells, dB"
    return Report(figure, table(header, rows), {"a point's width and side lobes are theory's": passed_all})
