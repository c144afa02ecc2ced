"""The whole diagnosis. Each part relies only on those before it, so mistakes can be found several at once."""

from dataclasses import dataclass, replace
from typing import Any

from rtsas.diagnosis.attitude import CLOCK_MISTAKE, NEAR_CLOCK_S, diagnose_attitude
from rtsas.diagnosis.elements import diagnose_elements
from rtsas.diagnosis.excerpt import Excerpt
from rtsas.diagnosis.heads import diagnose_heads, with_sides_swapped
from rtsas.diagnosis.motion import diagnose_motion
from rtsas.diagnosis.outcome import Mistake, Outcome
from rtsas.ingest.rewiring import can_swap_sides
from rtsas.installation import Installation


@dataclass(frozen=True)
class Diagnosis:
    outcome: Outcome
    messages: list[Any]  # of the whole chain on the excerpt, with the mistakes mended


def diagnose(excerpt: Excerpt) -> Diagnosis:
    given = excerpt.config.installation
    outcome = _every_part(excerpt, given)
    clock_ahead_s = outcome.installation.sonar_clock_ahead_s
    if abs(clock_ahead_s - given.sonar_clock_ahead_s) > NEAR_CLOCK_S:
        # The heads were judged with another moment's attitude, or with none.
        clock = tuple(mistake for mistake in outcome.mistakes if mistake.what.startswith(CLOCK_MISTAKE))
        timed = Outcome(replace(given, sonar_clock_ahead_s=clock_ahead_s), clock)
        outcome = timed.then(_every_part(excerpt, timed.installation))
    return Diagnosis(outcome, excerpt.run(outcome.installation, "bathymetry", aided=True))


def _every_part(excerpt: Excerpt, installation: Installation) -> Outcome:
    heads = diagnose_heads(excerpt, installation)
    orders = diagnose_elements(excerpt, heads.installation)
    outcomes = (order.then(_sides_and_sensors(excerpt, order.installation)) for order in orders)
    return heads.then(min(outcomes, key=lambda outcome: outcome.weight))


def _sensors(excerpt: Excerpt, installation: Installation) -> Outcome:
    outcome, heading_sense_shown = diagnose_attitude(excerpt, installation)
    return outcome.then(diagnose_motion(excerpt, outcome.installation, heading_sense_shown))


def _sides_and_sensors(excerpt: Excerpt, installation: Installation) -> Outcome:
    """Swapped sides mirror the world: roll, heading and sway all change sign. The fewer mistakes decide which it is."""
    as_wired = _sensors(excerpt, installation)
    heads = excerpt.pings[0].heads
    found = as_wired.installation
    mirrored = found.negate_roll != installation.negate_roll or found.negate_heading != installation.negate_heading
    if not (mirrored or found.dvl_axes != installation.dvl_axes) or not can_swap_sides(heads):
        return as_wired
    sides = {echoes.head.name: echoes.head.side for echoes in heads}
    swapped = _sensors(excerpt, with_sides_swapped(installation, sides))
    others = "; ".join(mistake.what for mistake in as_wired.mistakes if mistake not in swapped.mistakes)
    if swapped.weight + 1 < as_wired.weight:
        evidence = f"the echoes measure a mirror image of the motion. Otherwise all these would hold: {others}"
        return replace(swapped, mistakes=(Mistake("Port and starboard are swapped", evidence), *swapped.mistakes))
    if swapped.weight + 1 == as_wired.weight:
        unshown = "whether port and starboard are swapped instead. A turn, with the vehicle's own positions, would"
        return replace(as_wired, unshown=(*as_wired.unshown, unshown))
    return as_wired
