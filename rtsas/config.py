"""Every setting, with its bounds, and the TOML file that holds them (systemd/rtsas.toml)."""

import json
import re
from collections.abc import Iterable
from dataclasses import MISSING, asdict, dataclass, replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

from rtsas.addresses import ipv4, is_loopback, parse_address
from rtsas.errors import InputError, naming
from rtsas.installation import Installation
from rtsas.names import NODES, OWN, PER_PING_STAGES
from rtsas.node_table import NODE_TABLE, NodeSpec
from rtsas.settings import (
    any_table,
    build,
    choice,
    code,
    named_texts,
    number,
    path,
    some_of,
    switch,
    table,
    tables,
    text,
    triple,
)
from rtsas.text_files import read_toml

FORMAT_VERSION = 1
_USUAL_QUANTITIES = "attitude", "heading", "position", "depth", "velocity", "altitude"
LINE_SCHEMES = ("udp", "tcp", "tcp-listen", "serial")
LINK_SCHEMES = ("tcp", "tcp-listen")
_LINE_PORTS = partial(parse_address, schemes=LINE_SCHEMES)


@dataclass(frozen=True)
class BusConfig:
    directory: str = path()
    max_age_s: float = number(1.0, 0.01, 3600)
    start_wait_s: float = number(60.0, 0, 3600)
    watchdog_s: float = number(5.0, 1, 3600)
    nodes: tuple[str, ...] = some_of(NODES, (), OWN)
    hosts: tuple[tuple[str, str], ...] = named_texts(("default", *NODES), ipv4, OWN)
    first_port: int = number(7600, 1024, 65000)
    secret_key: str = path()
    allowed_keys: str = path()
    insecure: bool = switch()
    own_nodes: tuple[str, ...] = ()  # no setting: the names in the [[node]] tables, whose order gives their ports

    def host(self, node: str) -> str | None:
        """None on a bus that stays within one host."""
        hosts = dict(self.hosts)
        return ipv4(hosts.get(node, hosts["default"])) if hosts else None


@dataclass(frozen=True)
class OutputConfig:
    directory: str = path("rtsas-results")


@dataclass(frozen=True)
class SonarConfig:
    address: str = text(partial(parse_address, schemes=("tcp-listen", "tcp", "zmq-listen")))
    latency_s: float = number(0.0, -10, 10)
    max_ping_mb: int = number(32, 1, 256)
    sound_speed_sigma_m_s: float = number(0.5, 0, 100)
    insecure: bool = switch()


@dataclass(frozen=True)
class InputConfig:
    address: str = text(_LINE_PORTS, MISSING)
    baud: int = number(115200, 300, 4_000_000)
    use: tuple[str, ...] = some_of((*_USUAL_QUANTITIES, "fix", "gga-depth"), _USUAL_QUANTITIES)
    clock: str = choice("sentence", "arrival")
    latency_s: float = number(0.0, -10, 10)
    lever_arm_m: tuple[float, float, float] = triple(100)
    mounting_deg: tuple[float, float, float] = triple(360)
    pd6_z: str = choice("up", "down")
    pashr_good_status: int = number(1, 0, 1)
    roll_pitch_sigma_deg: float = number(0.02, 0, 90)
    heading_sigma_deg: float = number(0.1, 0, 180)
    velocity_sigma_m_s: float = number(0.02, 0, 10)
    depth_sigma_m: float = number(0.05, 0, 100)
    fix_sigma_m: float = number(2.0, 0.001, 1000)
    insecure: bool = switch()


@dataclass(frozen=True)
class VelocityConfig:
    address: str = text(_LINE_PORTS, MISSING)
    format: str = choice("json", "pd6")
    baud: int = number(115200, 300, 4_000_000)
    lever_arm_m: tuple[float, float, float] = triple(100)
    pd6_z: str = choice("up", "down")
    insecure: bool = switch()


@dataclass(frozen=True)
class RecorderConfig:
    directory: str = path()
    file_mb: float = number(1000.0, 1, 100_000)
    reserve_mb: float = number(2000.0, 0, 1e9)


@dataclass(frozen=True)
class MonitorConfig:
    address: str = text(partial(parse_address, schemes=("http",)))
    insecure: bool = switch()


@dataclass(frozen=True)
class DownlinkConfig:
    address: str = text(partial(parse_address, schemes=LINK_SCHEMES))
    budget_kbit_s: float = number(1000.0, 50, 100_000)
    insecure: bool = switch()


@dataclass(frozen=True)
class ModemConfig:
    address: str = text(_LINE_PORTS)
    baud: int = number(9600, 300, 4_000_000)
    format: str = choice("binary", "hex")
    period_s: float = number(30.0, 1, 3600)
    insecure: bool = switch()


@dataclass(frozen=True)
class IngestConfig:
    attitude_wait_s: float = number(0.05, 0, 1)
    mounting_roll_deg: float = number(0.0, -10, 10)
    mounting_pitch_deg: float = number(0.0, -10, 10)
    mounting_yaw_deg: float = number(0.0, -10, 10)
    sound_speed_offset_m_s: float = number(0.0, -50, 50)
    sound_speed_m_s: float = number(1500.0, 100, 10_000)
    cast: str = path()


@dataclass(frozen=True)
class MatchedFilterConfig:
    taper: str = choice("none", "tukey", "hamming", "hann")
    remove_tones: bool = switch(True)
    blank_impulses: bool = switch(True)


@dataclass(frozen=True)
class DelayConfig:
    window_wavelengths: float = number(160.0, 10, 2000)
    min_coherence: float = number(0.3, 0.05, 0.99)


@dataclass(frozen=True)
class UnwrapConfig:
    model: str = choice("2d", "1d")
    pings: int = number(6, 4, 32)
    confidence: float = number(0.999, 0.5, 0.999999)
    max_trials: int = number(500, 1, 100_000)


@dataclass(frozen=True)
class MicronavConfig:
    method: str = choice("full", "slant-plane")
    jerk_m_s3: float = number(0.05, 1e-4, 20)
    mounting_sigma_deg: float = number(0.1, 0, 5)


@dataclass(frozen=True)
class BathymetryConfig:
    spacing_m: float = number(1.0, 1e-4, 100)
    patch_m: float = number(3.2, 1e-3, 100)
    min_coherence: float = number(0.6, 0.05, 0.99)
    estimator: str = choice("auto", "ccf", "cuf")
    datum_sigma_m: float = number(0.0, 0, 100)
    spreading_db: float = number(0.0, -60, 60)
    absorption_db_km: float = number(0.0, -1000, 1000)
    sidescan_samples: int = number(1024, 0, 16384)


@dataclass(frozen=True)
class ImagingConfig:
    enabled: bool = switch(True)
    method: str = choice("factorised", "direct")
    beamwidths: float = number(1.0, 0.1, 2)
    taper: float = number(0.2, 0.05, 1)
    coarsen: int = number(1, 1, 4)
    memory_mb: int = number(1000, 16, 1_000_000)


def _own_name(name: str) -> None:
    if not re.fullmatch(rf"{OWN}[a-z0-9][a-z0-9-]{{0,28}}", name):
        raise InputError(f'it must be "{OWN}" and then up to 29 small letters, digits and dashes')


@dataclass(frozen=True)
class NodeConfig:
    name: str = text(_own_name, MISSING)
    code: str = code()
    settings: tuple[tuple[str, Any], ...] = any_table()


@dataclass(frozen=True)
class Config:
    bus: BusConfig = table(BusConfig)
    output: OutputConfig = table(OutputConfig)
    sonar: SonarConfig = table(SonarConfig)
    input: tuple[InputConfig, ...] = tables(InputConfig, 16)
    velocity: tuple[VelocityConfig, ...] = tables(VelocityConfig, 8)
    recorder: RecorderConfig = table(RecorderConfig)
    monitor: MonitorConfig = table(MonitorConfig)
    downlink: DownlinkConfig = table(DownlinkConfig)
    modem: ModemConfig = table(ModemConfig)
    installation: Installation = table(Installation)
    ingest: IngestConfig = table(IngestConfig)
    matched_filter: MatchedFilterConfig = table(MatchedFilterConfig)
    delay: DelayConfig = table(DelayConfig)
    unwrap: UnwrapConfig = table(UnwrapConfig)
    micronav: MicronavConfig = table(MicronavConfig)
    bathymetry: BathymetryConfig = table(BathymetryConfig)
    imaging: ImagingConfig = table(ImagingConfig)
    node: tuple[NodeConfig, ...] = tables(NodeConfig, 16)

    @property
    def processing(self) -> dict[str, dict[str, Any]]:
        """The settings that navigation and soundings depend on."""
        return self.settings_of(PER_PING_STAGES)

    def settings_of(self, stages: Iterable[str]) -> dict[str, dict[str, Any]]:
        """By the name of each one's table, and as JSON would give them back."""
        names = (name for stage in stages for name in NODE_TABLE[stage].settings_tables)
        return {name: json.loads(json.dumps(asdict(getattr(self, name)))) for name in names}

    @property
    def nodes(self) -> tuple[str, ...]:
        """Of the whole chain, on whichever host. Those that face outwards are in it only if they have work."""
        return *(name for name in NODES if self._has_work(NODE_TABLE[name])), *self.own_nodes

    def _has_work(self, node: NodeSpec) -> bool:
        return not node.enabled_by or any(attrgetter(setting)(self) for setting in node.enabled_by)

    @property
    def own_nodes(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.node)

    @property
    def nodes_here(self) -> tuple[str, ...]:
        return tuple(name for name in self.nodes if name in (self.bus.nodes or self.nodes))

    def ports(
        self,
    ) -> dict[str, SonarConfig | InputConfig | VelocityConfig | MonitorConfig | DownlinkConfig | ModemConfig]:
        """Those to the outside, by the name of their table."""
        inputs = {f"input[{n}]": each for n, each in enumerate(self.input, 1)}
        outputs = {f"velocity[{n}]": each for n, each in enumerate(self.velocity, 1)}
        others = {"monitor": self.monitor, "downlink": self.downlink, "modem": self.modem}
        ports: dict[str, Any] = {"sonar": self.sonar, **inputs, **outputs, **others}
        return {name: each for name, each in ports.items() if each.address}


def load_config(file: Path | None) -> Config:
    """Read a configuration file, or give the defaults. Paths in it are relative to the file."""
    if file is None:
        return Config()
    with naming(f"{file}: "):
        config: Config = build(Config, read_toml(file, FORMAT_VERSION), "", file.absolute().parent)
        config = replace(config, bus=replace(config.bus, own_nodes=config.own_nodes))
        _check_bus(config.bus)
        _check_ports(config)
        _check_installation(config.installation)
    return config


def _check_installation(installation: Installation) -> None:
    names = [each.name for each in installation.head]
    for n, name in enumerate(names, 1):
        if (first := names.index(name) + 1) < n:
            raise InputError(f"installation.head[{n}].name is the same as installation.head[{first}].name")


def _check_bus(bus: BusConfig) -> None:
    for n, name in enumerate(bus.own_nodes, 1):
        if (first := bus.own_nodes.index(name) + 1) < n:
            raise InputError(f"node[{n}].name is the same as node[{first}].name")
    for setting, names in ("nodes", bus.nodes), ("hosts", dict(bus.hosts)):
        for name in names:
            if name.startswith(OWN) and name not in bus.own_nodes:
                raise InputError(f"bus.{setting} names {name}, and no [[node]] does")
    if bus.hosts and "default" not in dict(bus.hosts):
        raise InputError("bus.hosts.default is missing; it is the host of the nodes that are not named")
    if bool(bus.secret_key) != bool(bus.allowed_keys):
        raise InputError("bus.secret_key and bus.allowed_keys go together; rtsas keygen makes both")
    if not (bus.secret_key or bus.insecure or all(is_loopback(host) for _, host in bus.hosts)):
        raise InputError(
            "bus.hosts reaches beyond loopback, with no keys. Set bus.secret_key and bus.allowed_keys, "
            "or bus.insecure = true to let anyone on that network read and feed the chain"
        )


def _check_ports(config: Config) -> None:
    taken: dict[object, str] = {}
    bauds: dict[str, tuple[str, int]] = {}
    for name, port in config.ports().items():
        address = parse_address(port.address)
        sends = address.scheme == "udp" and isinstance(port, VelocityConfig | ModemConfig)
        if address.scheme == "tcp" or sends:
            continue
        if address.scheme != "serial" and not (port.insecure or is_loopback(address.host)):
            raise InputError(
                f"{name}.address listens beyond loopback, where anyone on that network can reach it; "
                f"set insecure = true beside it if that is meant"
            )
        # One serial line may carry sentences in and velocity out.
        kind = address.scheme if address.scheme in ("udp", "serial") else "tcp"
        key = kind, address.host, address.port, kind == "serial" and isinstance(port, VelocityConfig | ModemConfig)
        if key in taken:
            raise InputError(f"{name}.address is the same as {taken[key]}.address")
        taken[key] = name
        if kind == "serial":
            first, baud = bauds.setdefault(address.host, (name, getattr(port, "baud", 0)))
            if getattr(port, "baud", 0) != baud:
                raise InputError(f"{name}.baud must be {baud}, as {first}.baud is: they share a serial line")
