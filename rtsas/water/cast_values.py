"""From a cast's columns to depth and sound speed, by TEOS-10 where the file gives neither."""

import numpy as np

from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.extras import extra
from rtsas.water.cast_columns import FOOT_M, CastColumn, named_columns
from rtsas.water.cast_files import RawCast

SPEED_M_S = 1300.0, 1800.0  # of any natural water
_LATITUDE_DEG = 45.0


def depth_and_speed(cast: RawCast, notes: list[str]) -> tuple[Floats, Floats]:
    """In the file's order, and NaN where a value is missing."""
    columns = cast.columns
    if not ({"depth", "pressure"} & set(columns) and {"speed", "temperature"} & set(columns)):
        columns = _by_values(cast, notes)

    if "depth" in columns:
        columns = columns | {"depth": columns["depth"].with_stated_length(cast.table)}
    if cast.layout in ("CSV", "CastAway", "Sea-Bird") and len(cast.table.columns) > 2:
        used = ("depth" if "depth" in columns else "pressure", "speed" if "speed" in columns else "temperature")
        notes.append("used the columns " + " and ".join(repr(columns[quantity].title[:40]) for quantity in used))

    def read(quantity: str) -> Floats:
        values = cast.table.numbers(columns[quantity].index, quantity)
        values[(values == cast.missing) | np.isinf(values)] = np.nan
        if np.isnan(values).all():
            raise InputError(f"its column of {quantity} is empty")
        return columns[quantity].in_standard_unit(quantity, values)

    latitude_deg = _LATITUDE_DEG if cast.latitude_deg is None else cast.latitude_deg
    if "depth" in columns:
        depth_m = read("depth")
    else:
        gsw = extra("gsw", "a cast with pressure in place of depth")
        depth_m = -gsw.z_from_p(np.clip(read("pressure"), -1, 13_000), latitude_deg)
        notes.append(f"worked out depth from sea pressure, at latitude {latitude_deg:g}")
    if _typical(depth_m) < 0 and np.nanmax(depth_m) < 1:
        depth_m = 0.0 - depth_m
        notes.append("took the negative depths for heights, and turned their sign")
    if "speed" in columns:
        speed_m_s = read("speed")
        if SPEED_M_S[0] <= _typical(speed_m_s) * FOOT_M <= SPEED_M_S[1]:
            feet = "depth" in columns and not columns["depth"].has_unit
            notes.append("took the speeds for feet a second" + (", and so the depths for feet" if feet else ""))
            return depth_m * (FOOT_M if feet else 1), speed_m_s * FOOT_M
        return depth_m, speed_m_s
    if not {"salinity", "conductivity"} & set(columns):
        raise InputError("has temperature, but no column of sound speed, salinity or conductivity")

    gsw = extra("gsw", "a cast without sound speed")
    pressure_dbar = gsw.p_from_z(-np.clip(depth_m, 0, 12_000), latitude_deg)
    temperature_c = read("temperature")
    source = "salinity" if "salinity" in columns else "conductivity"
    with np.errstate(all="ignore"):
        salinity = read(source) if source == "salinity" else gsw.SP_from_C(read(source), temperature_c, pressure_dbar)
        for name, values, low, high in (("temperature", temperature_c, -3, 40), ("salinity", salinity, 0, 45)):
            if not low <= _typical(values) <= high:
                raise InputError(f"{name} comes to about {_typical(values):g}, not {low} to {high}; name its unit")
            values[(values < low) | (values > high)] = np.nan
        speed_m_s = gsw.sound_speed_t_exact(gsw.SR_from_SP(salinity), temperature_c, pressure_dbar)
    notes.append(f"worked out sound speed from temperature and {source}, by TEOS-10")
    return depth_m, speed_m_s


def _by_values(cast: RawCast, notes: list[str]) -> dict[str, CastColumn]:
    """Of two columns with no names that we know, the speed is the one that could be a speed."""
    table = cast.table
    titles = {column.index: column.title for column in cast.columns.values()}
    if len(table.columns) != 2 or {"temperature", "salinity", "conductivity"} & set(cast.columns):
        raise InputError(
            f"its {len(table.columns)} columns need titles that name depth or pressure, and "
            "sound speed or temperature and salinity, such as depth_m,speed_m_s"
        )

    def could_be_speed(index: int) -> float:
        values = table.numbers(index, f"column {index + 1}")
        return max(float(np.mean((x >= SPEED_M_S[0]) & (x <= SPEED_M_S[1]))) for x in (values, values * FOOT_M))

    depth, speed = sorted(table.columns, key=could_be_speed)
    kind = "pressure" if "pressure" in named_columns([titles.get(depth, "")]) else "depth"
    notes.append(f"took column {depth + 1} for {kind} and column {speed + 1} for sound speed")
    return {kind: CastColumn(depth, titles.get(depth, "")), "speed": CastColumn(speed, titles.get(speed, ""))}


def _typical(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else np.nan
