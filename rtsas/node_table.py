"""The one table of nodes, with the topic that each stage publishes (docs/extending.md).

It imports nothing heavy, since the settings and the command line's help read it.
"""

from dataclasses import dataclass

MIB = 1 << 20


@dataclass(frozen=True)
class OutputSpec:
    """A stage's topic. A subscriber queues so many messages and bytes of it, and then drops the oldest."""

    topic: str
    message: str  # its class in rtsas.messages
    depth: int
    max_bytes: int
    public: bool = False  # offered to users' programs and nodes, and so kept in every later release


@dataclass(frozen=True)
class NodeSpec:
    name: str
    port: int  # after bus.first_port, on a bus over TCP. It never changes, and a new node takes the next
    code: str  # "module:class" of its Stage, or else of its Worker; imported only by the process that runs it
    inputs: tuple[str, ...] = ()  # topics whose publishers wait for it at the start. The first carries its pings
    output: OutputSpec | None = None  # a node that has one is a stage
    enabled_by: tuple[str, ...] = ()  # settings, any of which gives it work. With none, it always runs
    background: bool = False  # a stage that works in spare time, and does not answer each ping
    niceness: int = 0  # when the cores are short, the nicest node gives way first
    more_tables: tuple[str, ...] = ()  # of settings, after the one that has its name

    @property
    def settings_tables(self) -> tuple[str, ...]:
        """The fields of `Config` that a stage is built with."""
        return self.name.replace("-", "_"), *self.more_tables


#: In the order in which data flows. A stage comes after every stage whose topic it takes.
_ROWS = (
    NodeSpec("sonar", 8, "rtsas.nodes.sonar:Sonar", enabled_by=("sonar.address",)),
    NodeSpec("sensors", 9, "rtsas.nodes.sensors:Sensors", enabled_by=("input",)),
    NodeSpec(
        "ingest",
        1,
        "rtsas.ingest.stage:Ingest",
        inputs=("raw", "sensors"),
        output=OutputSpec("pings", "Ping", 16, 48 * MIB),
        more_tables=("installation",),
    ),
    NodeSpec(
        "matched-filter",
        2,
        "rtsas.signal.matched_filter:MatchedFilter",
        inputs=("pings",),
        output=OutputSpec("compressed", "CompressedPing", 16, 48 * MIB),
    ),
    NodeSpec(
        "delay",
        3,
        "rtsas.navigation.delay.stage:Delay",
        inputs=("compressed",),
        output=OutputSpec("delays", "Delays", 64, 16 * MIB),
    ),
    NodeSpec(
        "unwrap",
        4,
        "rtsas.navigation.unwrap.stage:Unwrap",
        inputs=("delays",),
        output=OutputSpec("unwrapped", "Delays", 64, 16 * MIB),
    ),
    NodeSpec(
        "micronav",
        5,
        "rtsas.navigation.micronav.stage:Micronav",
        inputs=("unwrapped",),
        output=OutputSpec("navigation", "Navigation", 256, 8 * MIB, public=True),
    ),
    NodeSpec(
        "bathymetry",
        6,
        "rtsas.bathymetry.stage:Bathymetry",
        inputs=("compressed", "navigation"),
        output=OutputSpec("soundings", "Soundings", 256, 16 * MIB, public=True),
        niceness=3,
    ),
    NodeSpec(
        "imaging",
        13,
        "rtsas.imaging.stage:Imaging",
        inputs=("compressed", "navigation", "soundings"),
        output=OutputSpec("tiles", "ImageTile", 32, 128 * MIB, public=True),
        enabled_by=("imaging.enabled",),
        background=True,
        niceness=15,
    ),
    NodeSpec("writer", 7, "rtsas.nodes.writer:Writer", inputs=("navigation", "soundings"), niceness=8),
    NodeSpec("velocity", 10, "rtsas.nodes.velocity:Velocity", inputs=("navigation",), enabled_by=("velocity",)),
    NodeSpec(
        "recorder",
        11,
        "rtsas.nodes.recorder:Recorder",
        inputs=("pings", "navigation"),
        enabled_by=("recorder.directory",),
        niceness=3,
    ),
    NodeSpec("monitor", 12, "rtsas.nodes.monitor:Monitor", enabled_by=("monitor.address",), niceness=10),
    # No publisher waits for the downlink, which chooses its topics from the settings.
    NodeSpec(
        "downlink",
        14,
        "rtsas.nodes.downlink:Downlink",
        enabled_by=("downlink.address", "modem.address"),
        niceness=10,
    ),
)

NODE_TABLE = {spec.name: spec for spec in _ROWS}
STAGES = {spec.name: spec for spec in _ROWS if spec.output}
