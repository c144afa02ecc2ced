"""Where a port to the outside lies, as the configuration writes it."""

import ipaddress
import re
from dataclasses import dataclass

from rtsas.errors import InputError

_FORMS = {
    "udp": "udp://HOST:PORT",
    "tcp": "tcp://HOST:PORT",  # we connect
    "tcp-listen": "tcp-listen://HOST:PORT",
    "zmq-listen": "zmq-listen://HOST:PORT",
    "http": "http://HOST:PORT",
    "serial": "serial:///dev/NAME",
}


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str  # or the serial device
    port: int = 0

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}" + (f":{self.port}" if self.scheme != "serial" else "")


def parse_address(text: str, schemes: tuple[str, ...] = tuple(_FORMS)) -> Address:
    """With the host left out, it is loopback."""
    scheme, _, rest = text.strip().partition("://")
    scheme = scheme.lower()
    found = re.fullmatch(r"([\w.-]*):(\d{1,5})/?", rest, re.ASCII)
    if scheme in schemes and scheme == "serial" and rest.startswith("/") and rest.isprintable():
        return Address(scheme, rest)
    if scheme not in schemes or scheme == "serial" or not found or not 0 < int(found[2]) < 65536:
        raise InputError(f"it must be {' or '.join(_FORMS[each] for each in schemes)}")
    return Address(scheme, ipv4(found[1] or "localhost"), int(found[2]))


def ipv4(host: str) -> str:
    """Names are refused: a vehicle has no name server, and asking one can hang."""
    try:
        return str(ipaddress.IPv4Address("127.0.0.1" if host.lower() == "localhost" else host))
    except ValueError:
        raise InputError("its host must be an IPv4 address, such as 127.0.0.1") from None


def is_loopback(host: str) -> bool:
    return ipaddress.IPv4Address(ipv4(host)).is_loopback
