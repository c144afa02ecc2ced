"""Where each node's socket lies: in the bus folder, or on a host."""

import fcntl
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rtsas.config import BusConfig
from rtsas.errors import InputError
from rtsas.names import NODES
from rtsas.node_table import NODE_TABLE
from rtsas.topics import VEHICLE

_MAX_SOCKET_PATH = 103  # bytes: 107 on Linux, less elsewhere
_FIRST_OWN_PORT = 32  # after bus.first_port, which leaves room for more nodes of ours


def bus_folder(config: BusConfig) -> Path:
    runtime = os.environ.get("XDG_RUNTIME_DIR")
    default = Path(runtime, "rtsas") if runtime else Path(tempfile.gettempdir(), f"rtsas-{os.getuid()}")
    folder = Path(config.directory) if config.directory else default
    if (excess := len(os.fsencode(folder / max(*NODES, *config.own_nodes, key=len))) - _MAX_SOCKET_PATH) > 0:
        raise InputError(f"{folder}: bus.directory is {excess} bytes too long for a socket's path")
    return folder


def made_bus_folder(config: BusConfig) -> Path:
    """Whoever may write there may publish, so one that we make is private."""
    folder = bus_folder(config)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: bus.directory cannot be made: {error.strerror}") from None
    if not config.directory and folder.lstat().st_uid != os.getuid():
        raise InputError(f"{folder}: belongs to another user; set bus.directory")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: bus.directory is closed to this user; join its group, or use sudo")
    return folder


def host_of(config: BusConfig, name: str) -> str | None:
    """The vehicle's ingress socket is bound by ingest."""
    return config.host("ingest" if name == VEHICLE else name)


def endpoint(config: BusConfig, folder: Path, name: str) -> str:
    if host := host_of(config, name):
        return f"tcp://{host}:{config.first_port + _port_offset(config, name)}"
    return f"ipc://{folder / name}"


def _port_offset(config: BusConfig, name: str) -> int:
    if name in config.own_nodes:
        return _FIRST_OWN_PORT + config.own_nodes.index(name)
    return 0 if name == VEHICLE else NODE_TABLE[name].port


@contextmanager
def only_one(folder: Path, name: str) -> Iterator[None]:
    """Refuse to be the second of this name on the bus."""
    with (folder / f"{name}.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another {name} is already running on this bus") from None
        yield
