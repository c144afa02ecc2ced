"""Turns a scenario file into a simulation, and refuses one whose keys do not go together."""

import math
import pathlib
import sys
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from rtsas.addresses import is_loopback, parse_address
from rtsas.errors import InputError, naming
from rtsas.water.casts import read_cast

from ..course import Course, Mowing
from ..flaws.faults import WildFix
from ..receiver import Losses
from ..recorded_path import RecordedPath
from ..rigs import PRESETS, Rig
from ..scenario import Scenario
from ..scene.floor import Shape, towards
from ..scene.terrain import Terrain, read_terrain
from ..scene.water import Water, absorption_db_km
from ..sensors import Origin, SensorErrors
from .scenario_file import (
    AnyPath,
    Circle,
    LawnMower,
    LinePath,
    Live,
    RecordedTrackPath,
    ScenarioFile,
    SeafloorTable,
    WaterTable,
)

_USUAL_SECONDS = 30.0
_LAYERS = 48
_SPEEDS_M_S = 1350, 1750
_PRESSURE_GRADIENT_PER_S = 0.0165


@dataclass(frozen=True)
class Plan:
    name: str
    file: ScenarioFile
    scenario: Scenario
    track: RecordedPath | None
    notes: tuple[str, ...]  # on the files that it names

    @property
    def endless(self) -> bool:
        return self.scenario.pings == sys.maxsize


def make_plan(source: pathlib.Path, file: ScenarioFile) -> Plan:
    with naming(f"{source}: "):
        floor = file.seafloor
        notes = list[str]()
        track = None
        start_deg = file.seafloor.origin_deg
        if start_deg and abs(start_deg[0]) > 89:
            raise InputError("seafloor.origin_deg must be a latitude from -89 to 89, and then a longitude")
        rig = _changed(PRESETS[file.sonar.preset], file.sonar, "range_m", "ping_period_s", "snr_db")
        rig = _changed(rig, file.path, "altitude_m", "speed_m_s")
        start_m = np.zeros(3)
        seconds = file.seconds
        if isinstance(file.path, RecordedTrackPath):
            with naming("path.file: "):
                track = RecordedPath(pathlib.Path(file.path.file), file.path.smoothing_s, start_deg)
            start_deg = track.start_deg
            start_m = track.position_m(np.zeros(1))[0]
            notes = track.notes
            if (seconds := seconds or track.seconds) > track.seconds:
                raise InputError(f"seconds is {seconds:g}, but the track in path.file gives only {track.seconds:.1f}")
            seconds = min(seconds, track.seconds - rig.ping_period_s / 2)
        depth_m = floor.depth_m
        if terrain := _terrain(floor, start_deg):
            start_deg = terrain.origin_deg
            depth_m = depth_m or float(terrain(start_m[None, :2])[0])
        rig = _flown(rig, depth_m, start_m[2] if track and track.has_depth else None, file.path)
        if track and not track.has_depth:
            track.hold_depth(rig.depth_m)
        water = _water(file.water, rig, notes)
        seconds = seconds or _USUAL_SECONDS
        speed_m_s = np.interp(rig.depth_m, *water.depth_and_speed) if water.profile else file.water.sound_speed_m_s
        absorption = file.water.absorption_db_km
        fall = np.tan(np.radians(floor.slope_deg)) * towards(floor.slope_to_deg)
        relief = float(not terrain) if floor.relief is None else floor.relief
        scenario = Scenario(
            rig=rig,
            pings=sys.maxsize if seconds > 1e9 else max(round(seconds / rig.ping_period_s), 2),
            seed=file.seed,
            course=_course(file.path),
            errors=SensorErrors(**asdict(file.sensors)),
            shape=Shape(relief, (), floor.ripples, (fall[0], fall[1]), terrain, (start_m[0], start_m[1])),
            things=(*file.object, *file.pipe),
            rocks=floor.rocks,
            sound_speed_m_s=float(speed_m_s or Scenario.sound_speed_m_s),
            water=water,
            losses=Losses(
                absorption_db_km(rig.carrier_hz) if absorption is None else absorption, file.sonar.time_varying_gain
            ),
            scatterers_per_cell=file.sonar.scatterers_per_cell,
            engine=file.sonar.engine,
            origin=Origin(place_deg=(start_deg[0], start_deg[1])) if start_deg else Origin(),
            flaws=(*file.flaw, *file.fault),
            mistakes=file.mistakes,
        )
        _check(file, scenario)
    return Plan(source.stem, file, scenario, track, tuple(notes))


def _changed(rig: Rig, table: object, *keys: str) -> Rig:
    given: dict[str, Any] = {key: getattr(table, key, None) for key in keys}
    return replace(rig, **{key: value for key, value in given.items() if value is not None})


def _flown(rig: Rig, floor_m: float | None, vehicle_m: float | None, path: AnyPath) -> Rig:
    """With the depth and the altitude at the start, from whichever of the seafloor's and the vehicle's are known."""
    if floor_m is None or vehicle_m is None:
        known_m = vehicle_m if floor_m is None else floor_m - rig.altitude_m
        return rig if known_m is None else replace(rig, depth_m=float(known_m))
    if path.altitude_m or floor_m - vehicle_m < 1:
        cause = "leave out path.altitude_m" if path.altitude_m else "it must be 1 m above it or more"
        raise InputError(
            f"path.file starts at a depth of {vehicle_m:.1f} m, and the seafloor at {floor_m:.1f}; {cause}"
        )
    return replace(rig, depth_m=float(vehicle_m), altitude_m=float(floor_m - vehicle_m))


def _terrain(floor: SeafloorTable, start_deg: tuple[float, ...] | None) -> Terrain | None:
    if not floor.terrain:
        return None
    with naming("seafloor.terrain: "):
        heights = {"height": True, "depth": False}.get(floor.terrain_values)
        return read_terrain(pathlib.Path(floor.terrain), start_deg, heights)


def _course(path: AnyPath) -> Course:
    if not isinstance(path, LinePath):
        return Course()
    side = -1 if getattr(path, "turn", "") == "port" else 1
    return Course(
        heading_deg=path.heading_deg,
        turn_deg_m=side * math.degrees(1 / path.radius_m) if isinstance(path, Circle) else 0.0,
        mowing=Mowing(path.line_m, side * path.spacing_m) if isinstance(path, LawnMower) else None,
        wander=path.wander,
        current=path.current,
        swell=path.swell,
        follows_seafloor=path.follow_seafloor,
    )


def _water(table: WaterTable, rig: Rig, notes: list[str]) -> Water:
    """The profile is kept finely about the vehicle and the seafloor, where the rays are."""
    water = Water(surface=table.surface_reflection, glassy=table.glassy)
    top_m = 0.0 if water.surface else max(rig.depth_m - rig.altitude_m, 0)
    depth_m = np.linspace(top_m, max(rig.depth_m, 0) + 2 * rig.altitude_m, _LAYERS if table.cast else 2)
    if table.cast and (table.gradient_per_s or table.sound_speed_m_s):
        raise InputError("water.cast takes the place of water.sound_speed_m_s and water.gradient_per_s; leave them out")
    if table.cast:
        with naming("water.cast: "):
            cast = read_cast(pathlib.Path(table.cast))
        notes += [f"{table.cast}: {note}" for note in cast.notes]
        coarse_m = np.linspace(0, cast.depth_m[-1], _LAYERS)
        depth_m = np.union1d(depth_m, coarse_m[(coarse_m < depth_m[0] - 1) | (coarse_m > depth_m[-1] + 1)])
        speed_m_s = np.interp(depth_m, cast.depth_m, cast.speed_m_s)
        speed_m_s += _PRESSURE_GRADIENT_PER_S * np.maximum(depth_m - cast.depth_m[-1], 0)
    elif table.gradient_per_s:
        speed_m_s = (table.sound_speed_m_s or Scenario.sound_speed_m_s) + table.gradient_per_s * (depth_m - rig.depth_m)
    else:
        return water
    if not _SPEEDS_M_S[0] <= speed_m_s.min() <= speed_m_s.max() <= _SPEEDS_M_S[1]:
        key = "cast" if table.cast else "gradient_per_s"
        low = speed_m_s.min()
        high = speed_m_s.max()
        raise InputError(f"water.{key} gives speeds from {low:.0f} to {high:.0f} m/s, which no sea has")
    # Further down, pressure alone changes it.
    deep = depth_m[-1] + 1000, speed_m_s[-1] + _PRESSURE_GRADIENT_PER_S * 1000
    return replace(water, profile=(*zip(depth_m.tolist(), speed_m_s.tolist(), strict=True), deep))


def _check(file: ScenarioFile, scenario: Scenario) -> None:
    rig = scenario.rig
    path = file.path
    if rig.depth_m < 0:
        depth_m = rig.depth_m + rig.altitude_m
        raise InputError(f"path.altitude_m is {rig.altitude_m:g}, but seafloor.depth_m is {depth_m:.1f} at the start")
    if rig.altitude_m > rig.range_m / 2:
        raise InputError(f"path.altitude_m is {rig.altitude_m:.3g}; it must be at most half of sonar.range_m")
    # At 1500 m/s, so that a preset, which all but fills its period, is not refused in slower water.
    if (listen_s := 2 * rig.range_m / 1500) > rig.ping_period_s:
        raise InputError(f"sonar.ping_period_s is {rig.ping_period_s:.3g}; sonar.range_m needs {listen_s:.3g} or more")
    if isinstance(path, Live) and not (path.insecure or is_loopback(parse_address(path.address).host)):
        raise InputError("path.address listens beyond loopback; set insecure = true beside it if that is meant")
    for n, pipe in enumerate(file.pipe, 1):
        if math.dist(pipe.from_m, pipe.to_m) < 0.1:
            raise InputError(f"pipe[{n}].to_m is the same place as its from_m")
    for table, flaws in ("flaw", file.flaw), ("fault", file.fault):
        for n, flaw in enumerate(flaws, 1):
            with naming(f"{table}[{n}]."):
                flaw.check(rig)
    for n, fault in enumerate(file.fault, 1):
        # A fault that fell between two pings or samples, or after the last, would pass for one that was survived.
        least_s = fault.sample_s(rig, scenario.flawed_errors)
        seconds = scenario.pings * rig.ping_period_s
        if fault.at_s + least_s > seconds - rig.ping_period_s + 1e-9:
            raise InputError(f"fault[{n}].at_s is {fault.at_s:g}, but the run lasts only {seconds:g} seconds")
        if fault.for_s < least_s:
            raise InputError(f"fault[{n}].for_s is {fault.for_s:g}; it must be {least_s:.3g} or more to hit anything")
        if isinstance(fault, WildFix) and not file.sensors.fix_sigma_m:
            raise InputError(f"fault[{n}] is a wild fix, but there are no fixes; set sensors.fix_sigma_m")
