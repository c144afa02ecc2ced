"""What `rtsas bench` found, and its verdict."""

from dataclasses import asdict, dataclass
from typing import Any

from rtsas.bus.status import Status
from rtsas.errors import printable
from rtsas.imaging.stage import COARSENED, SKIPPED

VERSION = 1
_COMFORTABLE = 1.5  # a rough seafloor, a warm processor and the vehicle's own software all take their share


@dataclass(frozen=True)
class NodeLoad:
    cpu_s: float  # for each ping
    latency_p99_s: float  # from reaching ingest
    memory_mb: float
    faults: tuple[str, ...]

    @classmethod
    def between(cls, before: Status, after: Status, pings: int) -> "NodeLoad":
        faults = [f"dropped {count} of {pings} pings: {cause}" for cause, count in after.dropped.items()]
        tiles = {"lowered the resolution of": after.mended.get(COARSENED), "skipped": after.rejected.get(SKIPPED)}
        faults += [f"{what} {count} of its tiles" for what, count in tiles.items() if count]
        if restarted := after.pid != before.pid:
            faults.append("was restarted")
        # A ping that it dropped cost it next to nothing, and must not flatter it.
        cpu_s = (after.cpu_s - before.cpu_s * (not restarted)) / (after.pings_out or pings)
        return cls(max(cpu_s, 1e-6), after.latency_p99_s, after.peak_memory_bytes / 1e6, tuple(faults))


@dataclass(frozen=True)
class Capacity:
    pings: int
    period_s: float
    cores: int
    nodes: dict[str, NodeLoad]

    @property
    def cpu_s(self) -> float:
        return sum(node.cpu_s for node in self.nodes.values())

    @property
    def margins(self) -> dict[str, float]:
        """How many times as fast the pings could come. A node has one core, and together they have them all."""
        each = {name: self.period_s / node.cpu_s for name, node in self.nodes.items()}
        return each | {"all": self.cores * self.period_s / self.cpu_s}

    @property
    def faults(self) -> list[str]:
        return [f"{name} {fault}" for name, node in self.nodes.items() for fault in node.faults]

    @property
    def keeps_up(self) -> bool:
        return min(self.margins.values()) > 1 and not self.faults

    def as_json(self) -> dict[str, Any]:
        margins = self.margins
        plain = asdict(self)
        nodes = {name: node | {"margin": margins[name]} for name, node in plain["nodes"].items()}
        return {"version": VERSION, "keeps_up": self.keeps_up, "margin": min(margins.values()), **plain, "nodes": nodes}


def in_words(found: Capacity) -> str:
    margins = found.margins
    cores = "1 core" if found.cores == 1 else f"{found.cores} cores"
    lines = [
        f"{found.pings} pings, {1e3 * found.period_s:.0f} ms apart, on {cores}\n",
        f"{'node':16}{'CPU a ping':>12}{'margin':>9}{'99% latency':>13}{'memory':>10}",
    ]
    for name, node in found.nodes.items():
        latency = f"{1e3 * node.latency_p99_s:.0f} ms" if node.latency_p99_s else ""
        lines.append(f"{name:16}{1e3 * node.cpu_s:9.1f} ms{margins[name]:8.1f}x{latency:>13}{node.memory_mb:7.0f} MB")
    lines += [
        f"{'all, on ' + cores:16}{1e3 * found.cpu_s:9.1f} ms{margins['all']:8.1f}x\n",
        *map(printable, found.faults),
    ]
    tightest, margin = min(margins.items(), key=lambda each: each[1])
    limit = f"a margin of {margin:.1f}x, set by {'the nodes together' if tightest == 'all' else tightest}"
    if found.keeps_up:
        lines.append(
            f"This computer keeps up, with {limit}."
            + (" That leaves little to spare." if margin < _COMFORTABLE else "")
        )
    else:
        lines.append(f"This computer does not keep up. Its processor time gives {limit}.")
    if "imaging" in found.nodes and tightest in ("all", "imaging") and margin < _COMFORTABLE:
        without = found.cores * found.period_s / (found.cpu_s - found.nodes["imaging"].cpu_s)
        lines.append(f"A higher imaging.coarsen eases that. With no imaging, all the rest would have {without:.1f}x.")
    return "\n".join(lines)
