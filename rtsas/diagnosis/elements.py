"""The order of a row's elements: reversed, it makes the echoes measure the vehicle going astern."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from rtsas.diagnosis.excerpt import Excerpt
from rtsas.diagnosis.outcome import Mistake, Outcome
from rtsas.installation import Installation
from rtsas.messages import Delays

_PINGS = 20
_MIN_PINGS = 4
_MIN_SPEED_M_S = 0.15


def diagnose_elements(excerpt: Excerpt, installation: Installation) -> Outcome:
    """A vehicle is taken to go ahead, unless the DVL too says that it goes astern."""
    speeds_m_s = defaultdict(list)
    for message in excerpt.run(installation, "delay", _PINGS):
        if isinstance(message, Delays) and message.earlier:
            for each in (each for each in message.heads if each.surge):
                assert each.surge
                interval_s = message.context.time_s - message.earlier.time_s
                speeds_m_s[each.head.name].append(each.surge.distance_m / interval_s)
    measured_m_s = {name: float(np.median(each)) for name, each in speeds_m_s.items() if len(each) >= _MIN_PINGS}
    astern = all(speed < 0 for speed in measured_m_s.values()) and _dvl_says_astern(excerpt, installation)
    outcome = Outcome(installation)
    for name in (echoes.head.name for echoes in excerpt.pings[0].heads):
        speed_m_s = measured_m_s.get(name, 0.0)
        if abs(speed_m_s) < _MIN_SPEED_M_S:
            unshown = f"the order of head {name}'s elements. It needs a steady speed, with pings that overlap"
            outcome = outcome.then(Outcome(outcome.installation, unshown=(unshown,)))
        elif speed_m_s < 0 and astern:
            unshown = f"whether head {name}'s elements and the DVL are both reversed, or the vehicle went astern"
            outcome = outcome.then(Outcome(outcome.installation, unshown=(unshown,)))
        elif speed_m_s < 0:
            wiring = outcome.installation.wiring_of(name)
            mended = outcome.installation.with_wiring(replace(wiring, reverse_elements=not wiring.reverse_elements))
            evidence = f"its echoes measure the vehicle going astern at {-speed_m_s:.2f} m/s"
            mistake = Mistake(f"Head {name}: its elements are in reverse order", evidence)
            outcome = outcome.then(Outcome(mended, (mistake,)))
    return outcome


def _dvl_says_astern(excerpt: Excerpt, installation: Installation) -> bool:
    time_s, velocity_m_s = excerpt.dvl
    pings = excerpt.pings[:_PINGS]
    during = (time_s >= pings[0].time_s) & (time_s <= pings[-1].end_s)
    return bool(during.any() and np.median(velocity_m_s[during] @ installation.body_from_dvl()[0]) < -_MIN_SPEED_M_S)
