"""The order of a row's elements: reversed, it makes the echoes measure the vehicle going astern."""

from dataclasses import replace

import numpy as np

from rtsas.diagnosis.excerpt import Excerpt
from rtsas.diagnosis.outcome import Mistake, Outcome
from rtsas.installation import Installation
from rtsas.messages import CompressedPing
from rtsas.navigation.delay.stage import Delay

_PINGS = 20
_MIN_PINGS = 4
_MIN_SPEED_M_S = 0.15
_ASTERN_WEIGHT = 1.5  # a survey is seldom flown that way


def diagnose_elements(excerpt: Excerpt, installation: Installation) -> list[Outcome]:
    """First with the vehicle going ahead. If every head measures it going astern, then also with that being true."""
    pings = [each for each in excerpt.run(installation, "matched-filter", _PINGS) if isinstance(each, CompressedPing)]
    speeds_m_s = {each.head.name: _speed_m_s(excerpt, pings, each.head.name) for each in excerpt.pings[0].heads}
    outcome = Outcome(installation)
    for name, speed_m_s in speeds_m_s.items():
        if abs(speed_m_s) < _MIN_SPEED_M_S:
            unshown = f"the order of head {name}'s elements. It needs a steady speed, with pings that overlap"
            outcome = outcome.then(Outcome(outcome.installation, unshown=(unshown,)))
        elif speed_m_s < 0:
            wiring = outcome.installation.wiring_of(name)
            mended = outcome.installation.with_wiring(replace(wiring, reverse_elements=not wiring.reverse_elements))
            evidence = f"its echoes measure the vehicle going astern at {-speed_m_s:.2f} m/s"
            mistake = Mistake(f"Head {name}: its elements are in reverse order", evidence, 1 / len(speeds_m_s))
            outcome = outcome.then(Outcome(mended, (mistake,)))
    if not outcome.mistakes or max(speeds_m_s.values()) >= _MIN_SPEED_M_S:
        return [outcome]
    return [outcome, Outcome(installation, unshown=outcome.unshown, doubt=_ASTERN_WEIGHT)]


def _speed_m_s(excerpt: Excerpt, pings: list[CompressedPing], name: str) -> float:
    """Of one head alone, since heads that disagree would mislead each other. Zero if it cannot be measured."""
    stage = Delay(excerpt.config.delay)
    speeds_m_s = []
    for ping in pings:
        (delays,) = stage.process(replace(ping, heads=tuple(each for each in ping.heads if each.head.name == name)))
        if delays.earlier and delays.heads and (surge := delays.heads[0].surge):
            speeds_m_s.append(surge.distance_m / (ping.context.time_s - delays.earlier.time_s))
    return float(np.median(speeds_m_s)) if len(speeds_m_s) >= _MIN_PINGS else 0.0
