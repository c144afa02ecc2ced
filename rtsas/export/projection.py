"""The coordinate reference system of an export: UTM by default, or any that has an EPSG code."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from rtsas import geodesy
from rtsas.arguments import flag
from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.extras import extra

_LOCAL = 'LOCAL_CS["Survey frame",UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'
_EARTH_RADIUS_M = 6_371_000.0
_MARGIN_DEG = 0.02  # holds the swath
_NEAR_AREA_DEG = 1.0


def named_crs(code: str) -> Any:
    """A `pyproj.CRS` from 32632 or EPSG:32632."""
    pyproj = extra("pyproj", flag("--crs"))
    if not (found := re.fullmatch(r"\s*(?:epsg\W*)?(\d{4,6})\s*", code, re.IGNORECASE | re.ASCII)):
        raise InputError(f"{flag('--crs')} is {code!r}; it must be an EPSG code, such as EPSG:32632")
    try:
        crs = pyproj.CRS.from_epsg(int(found[1]))
    except pyproj.exceptions.CRSError:
        raise InputError(f"{flag('--crs')} is {code!r}, and there is no such EPSG code") from None
    if crs.is_compound or not (crs.is_projected or crs.is_geographic):
        raise InputError(f"{flag('--crs')} {code} is a {crs.type_name}; it must be a projected or a geographic one")
    return crs.to_2d()


def utm_code(latitude_deg: float, longitude_deg: float) -> int:
    """Beyond UTM's latitudes, the polar stereographic system that continues it."""
    if not -80 <= latitude_deg <= 84:
        return 5041 if latitude_deg > 0 else 5042
    return (32601 if latitude_deg >= 0 else 32701) + int((longitude_deg + 180) // 6) % 60


class Projection:
    """One system holds for a whole survey, even where it crosses a zone's edge, the equator or the date line."""

    def __init__(self, code: str | None, corners_deg: Floats | None, notes: list[str]) -> None:
        """`corners_deg` (2, 2) bounds the track. With None, coordinates stay in the survey's own frame."""
        pyproj = extra("pyproj", "this format")
        self.units_per_m: Floats = np.ones(2)
        self._transformer: Any = None
        if corners_deg is None:
            self.crs = pyproj.CRS.from_wkt(_LOCAL)
            return
        centre_deg = geodesy.wrapped(corners_deg.mean(axis=0))
        self._turns_deg = centre_deg - corners_deg.mean(axis=0)
        self.crs = named_crs(code or str(utm_code(*centre_deg)))
        self.units_per_m /= self.crs.axis_info[0].unit_conversion_factor
        if self.crs.is_geographic:
            self.units_per_m /= _EARTH_RADIUS_M * np.array([np.cos(np.radians(centre_deg[0])), 1])
        west_deg, east_deg = np.sort(corners_deg[:, 1])
        longitudes_deg = np.linspace(west_deg - _MARGIN_DEG, east_deg + _MARGIN_DEG, 200)
        across_deg = np.column_stack([np.full(200, centre_deg[0]), longitudes_deg])
        # A world map is cut at the date line. PROJ can carry it on past its edge, so that the survey stays whole.
        for past_edge in (False, True):
            self._transformer = pyproj.Transformer.from_crs(4326, self.crs, always_xy=True, force_over=past_edge)
            steps = np.linalg.norm(np.diff(self.xy(across_deg), axis=0), axis=1)
            if steps.max() < 10 * np.median(steps):
                break
        else:
            raise InputError(f"{self.name} is cut where the survey lies; choose another {flag('--crs')}")
        notes += self._doubts(centre_deg) if code else []

    @property
    def name(self) -> str:
        return f"EPSG:{self.crs.to_epsg()} ({self.crs.name})" if self._transformer else "the survey's own frame"

    def wkt(self) -> str:
        """In the old dialect that most readers want, where that can say it."""
        with suppress(RuntimeError):
            if text := self.crs.to_wkt("WKT1_GDAL"):
                return text
        return self.crs.to_wkt()

    def xy(self, coordinates: Floats) -> Floats:
        """(N, 2) x and y, of latitudes and longitudes or else of north and east."""
        if not self._transformer:
            return coordinates[:, ::-1]
        latitude_deg, longitude_deg = (coordinates + self._turns_deg).T
        xy = np.column_stack(self._transformer.transform(longitude_deg.tolist(), latitude_deg.tolist()))
        if not np.isfinite(xy).all():
            raise InputError(f"{self.name} does not reach the survey; choose another {flag('--crs')}")
        return xy

    @staticmethod
    def degrees_of(code: str, north_east_m: Floats) -> Floats:
        """(2,) latitude and longitude of a northing and an easting in metres."""
        crs = named_crs(code)
        to_degrees = extra("pyproj", flag("--crs")).Transformer.from_crs(crs, 4326, always_xy=True)
        found_deg = np.array(to_degrees.transform(*north_east_m[::-1] / crs.axis_info[0].unit_conversion_factor))[::-1]
        if crs.is_geographic or not (np.isfinite(found_deg).all() and _near(crs, found_deg)):
            raise InputError(
                f"the survey has no latitude and longitude, and its north and east do not lie in {crs.name}. "
                f"Give those of north = east = 0 with {flag('--origin')} LAT LON"
            )
        return found_deg

    def _doubts(self, centre_deg: Floats) -> list[str]:
        doubts = [] if _near(self.crs, centre_deg) else [f"the survey lies outside the area that {self.name} is for"]
        if not self.crs.geodetic_crs.name.startswith("WGS 84"):
            doubts.append(f"{self.name} is not on WGS 84, and the shift of datum may be out by metres")
        return doubts


def _near(crs: Any, coordinates_deg: Floats) -> bool:
    if not crs.area_of_use:
        return True
    west, south, east, north = np.add(crs.area_of_use.bounds, np.array([-1, -1, 1, 1]) * _NEAR_AREA_DEG)
    width_deg = east - west + 360 * (crs.area_of_use.east < crs.area_of_use.west)
    return bool(south <= coordinates_deg[0] <= north and (coordinates_deg[1] - west) % 360 <= width_deg)
