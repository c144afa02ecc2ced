"""The whole diagnosis. Each part relies only on those before it, so mistakes can be found several at once."""

from dataclasses import dataclass, replace
from typing import Any

from rtsas.chain import Chain
from rtsas.diagnosis.attitude import CLOCK_MISTAKE, NEAR_CLOCK_S, clock_mistake, diagnose_attitude
from rtsas.diagnosis.elements import diagnose_elements
from rtsas.diagnosis.excerpt import Excerpt
from rtsas.diagnosis.heads import diagnose_heads, with_sides_swapped
from rtsas.diagnosis.motion import diagnose_motion
from rtsas.diagnosis.outcome import Mistake, Outcome
from rtsas.ingest.rewiring import can_swap_sides
from rtsas.installation import MAX_CLOCK_OFFSET_S, Installation


@dataclass(frozen=True)
class Diagnosis:
    outcome: Outcome
    messages: list[Any]  # of the whole chain on the excerpt, with the mistakes mended
    losses: dict[str, Any]  # of that run, as `Chain.losses` gives them


def diagnose(excerpt: Excerpt) -> Diagnosis:
    given = excerpt.config.installation
    named = _known_heads(excerpt, given)
    outcome = _every_part(excerpt, _with_clocks_overlapping(excerpt, named.installation))
    clock_ahead_s = outcome.installation.sonar_clock_ahead_s
    if abs(clock_ahead_s - given.sonar_clock_ahead_s) > NEAR_CLOCK_S:
        # The heads were judged with another moment's attitude, or with none.
        found = (mistake for mistake in outcome.mistakes if mistake.what.startswith(CLOCK_MISTAKE))
        clock = next(found, Mistake(clock_mistake(clock_ahead_s), "only then does the attitude cover the pings"))
        timed = Outcome(replace(named.installation, sonar_clock_ahead_s=clock_ahead_s), (clock,))
        outcome = timed.then(_every_part(excerpt, timed.installation))
    outcome = named.then(outcome)
    chain = Chain(replace(excerpt.config, installation=outcome.installation))
    return Diagnosis(outcome, excerpt.run_through(chain, outcome.installation, None, aided=True), chain.losses())


def _known_heads(excerpt: Excerpt, given: Installation) -> Outcome:
    """Without the corrections of heads that the sonar does not have."""
    names = [echoes.head.name for echoes in excerpt.pings[0].heads]
    unknown = (each.name for each in given.head if each.name not in names)
    mistakes = (Mistake(f"installation.head names {name}", f"the heads are {', '.join(names)}") for name in unknown)
    return Outcome(replace(given, head=tuple(each for each in given.head if each.name in names)), tuple(mistakes))


def _with_clocks_overlapping(excerpt: Excerpt, given: Installation) -> Installation:
    """A line that is shorter than its clock's offset has no attitude at all. The search then starts from their ends."""
    attitude_s = excerpt.attitude.time_s + given.sonar_clock_ahead_s
    first_s = excerpt.pings[0].time_s
    last_s = excerpt.pings[-1].time_s
    if not len(attitude_s) or attitude_s[0] <= (first_s + last_s) / 2 <= attitude_s[-1]:
        return given
    ahead_s = given.sonar_clock_ahead_s + (first_s + last_s - attitude_s[0] - attitude_s[-1]) / 2
    return replace(given, sonar_clock_ahead_s=round(float(ahead_s), 4)) if abs(ahead_s) < MAX_CLOCK_OFFSET_S else given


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
