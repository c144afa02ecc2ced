"""The track as GeoJSON (RFC 7946): longitude and latitude on WGS 84, cut at the date line."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rtsas.export.job import ExportJob
from rtsas.formats.stored import north_east_m
from rtsas.times import iso_time


def write(job: ExportJob, path: Path) -> None:
    job.need_location("GeoJSON")
    stored = job.stored
    cuts = sum(point is None for point in _points(job))
    kind, depth = ("Point", 0) if stored.pings == 1 else ("MultiLineString", 2) if cuts else ("LineString", 1)
    properties = {"start": iso_time(stored.span_s[0]), "end": iso_time(stored.span_s[1]), "pings": stored.pings}
    with path.open("w", encoding="ascii") as file:
        file.write('{"type": "FeatureCollection", "features": [{"type": "Feature", ')
        file.write(f'"properties": {json.dumps(properties)}, "geometry": {{"type": "{kind}", "coordinates": ')
        between = "[" * depth
        for point in _points(job):
            if point:
                file.write(f"{between}\n[{point[0]:.8f}, {point[1]:.8f}]")
            between = "," if point else "], ["
        file.write("]" * depth + "}}]}\n")


def _points(job: ExportJob) -> Iterator[tuple[float, float] | None]:
    """Longitude and latitude, with None at each cut."""
    last = None
    for pings in job.stored.navigation():
        latitudes, longitudes = job.degrees(north_east_m(pings)).T
        for longitude, latitude, lap in zip(longitudes, latitudes, (longitudes + 180) // 360, strict=True):
            if last and lap != last[2]:
                edge = 360 * max(lap, last[2]) - 180
                on_edge = last[1] + (latitude - last[1]) * (edge - last[0]) / (longitude - last[0])
                yield from ((edge - 360 * last[2], on_edge), None, (edge - 360 * lap, on_edge))
            last = longitude, latitude, lap
            yield float(np.clip(longitude - 360 * lap, -180, 180)), latitude
