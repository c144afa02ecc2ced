"""Settings, with their bounds, and the TOML file that holds them."""

import difflib
import os
import tomllib
from dataclasses import Field, asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from rtsas.errors import InputError
from rtsas.formats.text import read_text

FORMAT_VERSION = 1
MAX_FILE_MIB = 1


def _number(default: float, low: float, high: float) -> Any:
    return field(default=default, metadata={"bounds": (low, high)})


def _choice(*choices: str) -> Any:
    return field(default=choices[0], metadata={"choices": choices})


@dataclass(frozen=True)
class BusConfig:
    directory: str = ""
    max_age_s: float = _number(1.0, 0.01, 3600)
    start_wait_s: float = _number(60.0, 0, 3600)


@dataclass(frozen=True)
class OutputConfig:
    directory: str = "rtsas-results"


@dataclass(frozen=True)
class IngestConfig:
    attitude_wait_s: float = _number(0.05, 0, 1)
    mounting_roll_deg: float = _number(0.0, -10, 10)
    mounting_pitch_deg: float = _number(0.0, -10, 10)
    mounting_yaw_deg: float = _number(0.0, -10, 10)
    sound_speed_offset_m_s: float = _number(0.0, -50, 50)


@dataclass(frozen=True)
class MatchedFilterConfig:
    taper: str = _choice("none", "tukey", "hamming", "hann")


@dataclass(frozen=True)
class DelayConfig:
    window_wavelengths: float = _number(160.0, 10, 2000)
    min_coherence: float = _number(0.3, 0.05, 0.99)


@dataclass(frozen=True)
class UnwrapConfig:
    model: str = _choice("2d", "1d")
    pings: int = _number(6, 4, 32)
    confidence: float = _number(0.999, 0.5, 0.999999)
    max_trials: int = _number(500, 1, 100_000)


@dataclass(frozen=True)
class MicronavConfig:
    method: str = _choice("full", "slant-plane")
    jerk_m_s3: float = _number(0.05, 1e-4, 20)
    mounting_sigma_deg: float = _number(0.1, 0, 5)


@dataclass(frozen=True)
class BathymetryConfig:
    spacing_m: float = _number(1.0, 1e-4, 100)
    patch_m: float = _number(3.2, 1e-3, 100)
    min_coherence: float = _number(0.6, 0.05, 0.99)
    estimator: str = _choice("auto", "ccf", "cuf")
    datum_sigma_m: float = _number(0.0, 0, 100)
    spreading_db: float = _number(0.0, -60, 60)
    absorption_db_km: float = _number(0.0, -1000, 1000)
    sidescan_samples: int = _number(1024, 0, 16384)


@dataclass(frozen=True)
class Config:
    bus: BusConfig = BusConfig()
    output: OutputConfig = OutputConfig()
    ingest: IngestConfig = IngestConfig()
    matched_filter: MatchedFilterConfig = MatchedFilterConfig()
    delay: DelayConfig = DelayConfig()
    unwrap: UnwrapConfig = UnwrapConfig()
    micronav: MicronavConfig = MicronavConfig()
    bathymetry: BathymetryConfig = BathymetryConfig()

    @property
    def processing(self) -> dict[str, dict[str, Any]]:
        """The settings that results depend on."""
        return {name: table for name, table in asdict(self).items() if name not in ("bus", "output")}


def load_config(path: Path | None) -> Config:
    """Read a configuration file, or give the defaults. Folders in it are relative to the file."""
    if path is None:
        return Config()
    try:
        tables = tomllib.loads(read_text(path, MAX_FILE_MIB))
        version = tables.pop("version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise InputError(f"version is {version!r}; this rtsas reads only version = {FORMAT_VERSION}")
        return _build(Config, tables, "", path.absolute().parent)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _build(kind: type[Any], table: dict[str, Any], prefix: str, folder: Path) -> Any:
    known = {spec.name: spec for spec in fields(kind)}
    values = {}
    for written, value in table.items():
        key = written.lower().replace("-", "_")
        if key not in known:
            close = difflib.get_close_matches(key, known, n=1)
            hint = f"did you mean {prefix}{close[0]}?" if close else f"the choices are {', '.join(known)}"
            raise InputError(f"{prefix}{written} is not a setting; {hint}")
        if key in values:
            raise InputError(f"{prefix}{key} is given twice")
        values[key] = _value(known[key], value, prefix + key, folder)
    return kind(**values)


def _value(spec: Field[Any], value: Any, name: str, folder: Path) -> Any:
    kind: type[Any] = type(spec.default)
    if "bounds" in spec.metadata:
        low, high = spec.metadata["bounds"]
        if type(value) not in (int, kind) or not low <= value <= high:
            what = "a whole number" if kind is int else "a number"
            raise InputError(f"{name} is {value!r}; it must be {what} from {low:g} to {high:g}")
        return kind(value)
    if "choices" in spec.metadata:
        if str(value).lower() not in spec.metadata["choices"]:
            raise InputError(f"{name} is {value!r}; it must be one of {', '.join(spec.metadata['choices'])}")
        return value.lower()
    if kind is str:
        if not isinstance(value, str) or not value.isprintable():
            raise InputError(f"{name} is {value!r}; it must be a folder's name in quotes")
        return str(folder / os.path.expanduser(value)) if value else spec.default  # noqa: PTH111 (Path's raises)
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table, written [{name}]")
    return _build(kind, value, f"{name}.", folder)
