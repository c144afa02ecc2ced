"""Each kind of alarm: what the operator reads, and what to do about it."""

from dataclasses import dataclass

from rtsas.names import OWN
from rtsas.topside.digests import Alarm


@dataclass(frozen=True)
class Kind:
    title: str  # {} is the alarm's subject
    advice: str
    grave: bool  # survey data is being lost or spoilt


_COHERENCE = (
    "Fly nearer the design altitude, and more steadily. Check that side's elements. Plan to run this stretch again."
)
#: The first nineteen are bits of the modem's packet, so their order is fixed: its alarms, and the last of its flags.
KINDS = {
    "no-pings": Kind("Data stale: no pings", "Check that the sonar is pinging, and that attitude is arriving.", True),
    "node-down": Kind("Node down: {}", "It is restarted for you. If it stays down, read its log on the vehicle.", True),
    "too-fast": Kind("Too fast for overlap", "Slow down, or shorten the range so that the sonar pings faster.", True),
    "coherence-port": Kind("Coherence lost to port", _COHERENCE, True),
    "coherence-starboard": Kind("Coherence lost to starboard", _COHERENCE, True),
    "coasting": Kind("Navigation is coasting", "Images blur meanwhile. Hold a steady speed and heading.", True),
    "dvl-out": Kind("DVL out", "Echoes carry the navigation meanwhile. Check its bottom lock and its cable.", False),
    "dvl-refused": Kind("DVL disagrees", "Check its mounting, its signs and its sound speed.", False),
    "no-soundings": Kind("No soundings: {}", "Check that side's rows, the altitude and the sound speed.", False),
    "elements": Kind("Faulty elements: {}", "The survey can go on. Check that array's wiring after the dive.", False),
    "disk": Kind("Disk nearly full: {}", "Free some space, or end the survey before it fills.", False),
    "node-restarted": Kind("Node restarted: {}", "A few pings were missed. If it recurs, read its log.", False),
    "dropping": Kind(
        "Pings dropped: {}", "If it goes on, check the sonar's link, or lighten the computer's load.", False
    ),
    "imaging": Kind("Imaging is short of time", "Raise imaging.coarsen, or form the images after the dive.", False),
    "node-fault": Kind("Fault: {}", "Check that node's port, sensor or disk.", True),
    "disk-full": Kind("Disk full: {}", "Free some space. Navigation goes on, but this data is not kept.", True),
    "soundings-doubted": Kind("Soundings in doubt: {}", "They get no IHO order. Plan to run this stretch again.", True),
    "velocity-doubted": Kind("Velocity in doubt: {}", "The INS is told that it is not valid.", True),
    "disagreement": Kind("Sensors disagree: {}", "Nothing is withheld. The survey can go on.", False),
    "stale": Kind("Data stale", "Check the link to the vehicle, and that its chain is running.", True),
    "file": Kind("File is damaged", "The rest of it plays. Look for a better copy on the vehicle.", False),
    "playback": Kind("Playback stopped", "Seek past this point, or try rtsas inspect on the file.", True),
}
_OWN = Kind("Alarm from {}", "That node was added to this vehicle. Follow its own instructions.", True)
_UNKNOWN = Kind("Alarm: {}", "This topside is older than the vehicle's rtsas. Upgrade it.", True)


def worded(alarm: Alarm) -> dict[str, str | bool]:
    is_own = alarm.kind == "node-fault" and alarm.subject.startswith(OWN)
    kind = _OWN if is_own else KINDS.get(alarm.kind, _UNKNOWN)
    title = kind.title.format(alarm.subject).removesuffix(": ")
    return {"kind": alarm.kind, "title": title, "cause": alarm.cause, "advice": kind.advice, "grave": kind.grave}
