"""The flaws that last a whole run, by their names in a scenario file."""

from .channels import ChannelErrors, ElementOffsets, RowPhase
from .flaw import Flaw
from .instruments import MemsAttitude, PingJitter, SerialAttitude, WavePressure
from .noise import Bursts, Shrimp, Tone

FLAWS: dict[str, type[Flaw]] = {
    "tone": Tone,
    "shrimp": Shrimp,
    "bursts": Bursts,
    "channel-errors": ChannelErrors,
    "row-phase": RowPhase,
    "element-offsets": ElementOffsets,
    "ping-jitter": PingJitter,
    "serial-attitude": SerialAttitude,
    "mems-attitude": MemsAttitude,
    "wave-pressure": WavePressure,
}
