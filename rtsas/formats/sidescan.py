"""sidescan.msgpack: a header, then one record for each ping (docs/formats.md)."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import msgpack
import numpy as np

from rtsas.errors import InputError, naming
from rtsas.formats.versions import check_version
from rtsas.messages import Soundings, Trace

FORMAT = "rtsas-sidescan"
FORMAT_VERSION = 1
HEADER: bytes = msgpack.packb({"format": FORMAT, "version": FORMAT_VERSION})


@dataclass(frozen=True)
class SidescanLine:
    ping: int
    sound_speed_m_s: float
    altitude_m: float | None
    traces: tuple[Trace, ...]


def packed(soundings: Soundings) -> bytes:
    heads = [
        {
            "name": trace.name,
            "side": trace.side,
            "carrier_hz": trace.carrier_hz,
            "tx_position_m": trace.tx_position_m.tolist(),
            "last_travel_s": trace.last_travel_s,
            "level_db": trace.level_db.astype("<f2").tobytes(),
        }
        for trace in soundings.traces
    ]
    return msgpack.packb(
        {
            "ping": soundings.number,
            "sound_speed_m_s": soundings.sound_speed.at_sonar_m_s,
            "altitude_m": soundings.altitude_m,
            "heads": heads,
        }
    )


def read_lines(path: Path) -> Iterator[SidescanLine]:
    """A file that was cut off gives its whole records."""
    try:
        with path.open("rb") as file:
            records = msgpack.Unpacker(file, max_buffer_size=1 << 22)
            header = next(records, {"format": FORMAT, "version": FORMAT_VERSION})
            if header["format"] != FORMAT:
                raise ValueError
            with naming(f"{path}: "):
                check_version(header["version"], FORMAT_VERSION)
            for record in records:
                traces = tuple(
                    Trace(
                        str(head["name"]),
                        float(head["side"]),
                        float(head["carrier_hz"]),
                        np.array(head["tx_position_m"], float).reshape(3),
                        float(head["last_travel_s"]),
                        np.frombuffer(head["level_db"], "<f2").astype(np.float32),
                    )
                    for head in record["heads"]
                )
                yield SidescanLine(int(record["ping"]), float(record["sound_speed_m_s"]), record["altitude_m"], traces)
    except FileNotFoundError:
        raise InputError(f"{path}: is missing") from None
    except (ValueError, TypeError, LookupError, msgpack.UnpackException):
        raise InputError(f"{path}: is damaged") from None
