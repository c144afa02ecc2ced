"""Where on Earth a survey's frame lies."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rtsas import geodesy
from rtsas.arguments import flag
from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.export.projection import Projection


class Place:
    def __init__(
        self,
        name: object,
        own_deg: Floats | None,
        track_m: Floats,
        crs: str | None,
        given_deg: tuple[float, float] | None,
    ) -> None:
        """The origin is the survey's own, or else the one given. `track_m` (3, 2) is its start and its corners."""
        self._name = name
        self._own_deg = own_deg
        self._track_m = track_m
        self._crs = crs
        self._given_deg = given_deg
        self.notes: list[str] = []  # for the user

    @staticmethod
    def of_start(
        name: object, own_deg: Floats | None, start_m: Floats, crs: str | None, given_deg: tuple[float, float] | None
    ) -> "Place":
        """Of a track that is known only by its start."""
        return Place(name, own_deg, np.tile(start_m[:2], (3, 1)), crs, given_deg)

    @staticmethod
    def share_projection(places: Sequence["Place"], notes: list[str]) -> Projection:
        """Gives all of them that of the middle of their tracks. Either all are located, or none."""
        first = places[0]
        if not first._anchor:
            notes.append("no line has latitude and longitude, so their own north and east are taken for one frame")
            shared = Projection(None, None, notes)
        else:
            for place in places[1:]:  # onto the first one's side of the date line
                assert place._anchor
                anchor_deg, anchor_m = place._anchor
                turns = round((first._anchor[0][1] - anchor_deg[1]) / 360)
                place._anchor = anchor_deg + np.array([0, 360 * turns]), anchor_m
            corners_deg = np.concatenate([place.corners_deg() for place in places])
            shared = Projection(first._crs, np.array([corners_deg.min(axis=0), corners_deg.max(axis=0)]), notes)
        for place in places:
            place.projection = shared
        return shared

    @cached_property
    def _anchor(self) -> tuple[Floats, Floats] | None:
        """A point's latitude and longitude, and its north and east."""
        if self._own_deg is not None:
            if self._given_deg:
                raise InputError(f"{self._name}: already has latitude and longitude, so it takes no {flag('--origin')}")
            return self._own_deg, np.zeros(2)
        if self._given_deg:
            return np.array(self._given_deg), np.zeros(2)
        if self._crs:
            self.notes.append(f"took the first ping's north and east for coordinates in {self._crs}")
            return Projection.degrees_of(self._crs, self._track_m[0]), self._track_m[0]
        return None

    @property
    def located(self) -> bool:
        return self._anchor is not None

    def need_location(self, what: str) -> None:
        if not self.located:
            raise InputError(
                f"{self._name}: {what} needs latitude and longitude, and the survey had none. "
                f"Give those of north = east = 0 with {flag('--origin')} LAT LON"
            )

    def degrees(self, position_m: Floats) -> Floats:
        """(N, 2) latitude and longitude of points on the track. Longitude runs on past the date line."""
        assert self._anchor
        coordinates_deg = geodesy.moved_deg(self._anchor[0], position_m - self._anchor[1])
        if np.abs(coordinates_deg[:, 0]).max(initial=0) > 89.9:
            raise InputError(f"{self._name}: the track comes within 0.1 degrees of a pole, or beyond it")
        return coordinates_deg

    def corners_deg(self) -> Floats:
        """(2, 2) of the track."""
        return self.degrees(self._track_m[1:])

    @cached_property
    def projection(self) -> Projection:
        if not self.located:
            self.notes.append("the survey has no latitude and longitude, so x and y are its own east and north")
            return Projection(None, None, self.notes)
        return Projection(self._crs, self.corners_deg(), self.notes)

    def mapping(self, sonar_m: Floats, near_m: Floats) -> tuple[Floats, Floats]:
        """x and y of a (2,) north and east that the sonar saw from there, and their (2, 2) change with each.

        Like a sounding, it is placed from the sonar: far from the origin, the frame's north is no longer true.
        """
        places = near_m + np.array([[0, 0], [1, 0], [0, 1]])
        if self.located:
            places = geodesy.moved_deg(self.degrees(sonar_m[None, :2]), places - sonar_m[:2])
        xy = self.projection.xy(places)
        return xy[0], xy[1:] - xy[0]
