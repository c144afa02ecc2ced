"""CURVE keys: this host's own pair, and the public keys of the hosts that it talks to."""

import os
from dataclasses import dataclass
from pathlib import Path

import zmq
import zmq.auth

from rtsas.config import BusConfig
from rtsas.errors import InputError

PUBLIC = ".key"
SECRET = ".key_secret"


@dataclass(frozen=True)
class Keys:
    public: bytes
    secret: bytes
    allowed: dict[str, bytes]  # by file name, which for a host that runs nodes is its address

    def callback(self, _domain: str, key: bytes) -> bool:
        """As ZeroMQ's authenticator asks it of each client."""
        return key in self.allowed.values()


def make_keys(folder: Path, name: str) -> tuple[Path, Path]:
    """The public file and the secret one, which only its owner can read. Nothing is replaced."""
    paths = folder / (name + PUBLIC), folder / (name + SECRET)
    for path in paths:
        if path.exists():
            raise InputError(f"{path}: already exists; delete it first if the key is to be replaced")
    folder.mkdir(parents=True, exist_ok=True)
    mask = os.umask(0o077)
    try:
        zmq.auth.create_certificates(folder, name)
    finally:
        os.umask(mask)
    paths[0].chmod(0o644)
    return paths


def load_keys(config: BusConfig) -> Keys | None:
    if not (config.hosts and config.secret_key):
        return None
    public, secret = _read(Path(config.secret_key), "bus.secret_key")
    if secret is None:
        raise InputError(f"{config.secret_key}: bus.secret_key holds no secret key; name the {SECRET} file")
    allowed = {path.stem: _read(path, "bus.allowed_keys")[0] for path in Path(config.allowed_keys).glob("*" + PUBLIC)}
    for node, _ in config.hosts:
        if (host := config.host(node)) not in allowed:
            raise InputError(f"{config.allowed_keys}: bus.allowed_keys has no {host}{PUBLIC}; copy it from that host")
    if public not in allowed.values():
        raise InputError(f"{config.allowed_keys}: bus.allowed_keys lacks the public half of bus.secret_key")
    return Keys(public, secret, allowed)


def _read(path: Path, setting: str) -> tuple[bytes, bytes | None]:
    try:
        public, secret = zmq.auth.load_certificate(path)
        if len(public) != 40 or (secret and zmq.curve_public(secret) != public):
            raise ValueError
    except OSError as error:
        raise InputError(f"{path}: {setting} cannot be read: {error.strerror or 'there is no such file'}") from None
    except (ValueError, IndexError, zmq.ZMQError):
        raise InputError(f"{path}: {setting} is not a key that rtsas keygen wrote") from None
    return public, secret
