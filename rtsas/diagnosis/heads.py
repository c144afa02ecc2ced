"""The sense of I and Q, the replica's sweep and the order of the rows: what one head's echoes show by themselves.

Each way of wiring a head is tried on a few pings. Only the right one gives coherent soundings of a seafloor whose
depression falls with range. A head that gives no soundings is judged by its wavefront and its contrast instead.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import correlate

from rtsas.arrays import Floats
from rtsas.diagnosis.excerpt import Excerpt
from rtsas.diagnosis.outcome import Mistake, Outcome
from rtsas.installation import HeadWiring, Installation
from rtsas.messages import CompressedEchoes, CompressedPing, Echoes, Navigation, Soundings
from rtsas.signal.elements import correct_elements

# These are empirical.
_PINGS = 14
_MIN_SOUNDINGS = 5  # on one ping
_MARGIN = 1.3  # by which one wiring's score must beat another's
_MIN_SCORE = 30.0
_SAME_PULSE = 0.6  # the correlation above which two replicas compress alike
_MIN_SIGMAS = 5.0
_LEVEL_PULSES = 4  # the length over which the echo's level is taken, for its contrast

_MISTAKES = {
    "conjugate_samples": "its samples have Q with the wrong sign, or I and Q swapped",
    "conjugate_replica": "its replica is the conjugate of the pulse, so it sweeps the wrong way",
    "reverse_replica": "its replica is reversed in time",
    "reverse_rows": "its rows are swapped",
}


def diagnose_heads(excerpt: Excerpt, installation: Installation) -> Outcome:
    tried = {echoes.head.name: _wirings(echoes, installation) for echoes in excerpt.pings[0].heads}
    runs = []
    for n in range(max(map(len, tried.values()))):  # all heads at once
        trial = installation
        for wirings in tried.values():
            trial = trial.with_wiring(wirings[n % len(wirings)])
        runs.append(_judged(excerpt.run(trial, "bathymetry", _PINGS), list(tried)))
    outcome = Outcome(installation)
    for name, wirings in tried.items():
        evidence = [run[name] for run in runs[: len(wirings)]]
        outcome = outcome.then(_choose(wirings, evidence, outcome.installation))
    return outcome


def _wirings(echoes: Echoes, installation: Installation) -> list[HeadWiring]:
    """Those that could differ in their effect, starting with the present one."""
    head = echoes.head
    present = installation.wiring_of(head.name)
    real = echoes.samples.ndim == 3 and not np.iscomplexobj(echoes.samples)
    pulses: dict[tuple[bool, bool], Any] = {}
    for reverse, conjugate in product(_both(present.reverse_replica), _both(present.conjugate_replica)):
        pulse = (head.replica.conj() if conjugate else head.replica)[:: -1 if reverse else 1].astype(complex)
        energy = np.vdot(pulse, pulse).real
        if all(np.abs(correlate(pulse, other)).max() < _SAME_PULSE * energy for other in pulses.values()):
            pulses[conjugate, reverse] = pulse
    return [
        HeadWiring(head.name, samples, conjugate, reverse, present.reverse_elements, rows)
        for rows in _both(present.reverse_rows)[: min(head.rows, 2)]
        for samples in _both(present.conjugate_samples)[: 1 if real else 2]
        for conjugate, reverse in pulses
    ]


def _both(present: bool) -> tuple[bool, bool]:
    return present, not present


class _HeadEvidence:
    """Of one head with one wiring."""

    def __init__(self, name: str, messages: list[Any]) -> None:
        self.soundings = 0
        self.score = 0.0  # the soundings' summed signal-to-noise ratio
        down_m = 0.0
        for message in messages:
            if isinstance(message, Navigation):
                down_m = message.position_m[2]
            for head in message.heads if isinstance(message, Soundings) else ():
                if head.name == name and len(head.coherence) >= _MIN_SOUNDINGS:
                    sine = (head.position_m[:, 2] - down_m) / head.travel_s
                    falls = bool(np.median(np.diff(sine)) < 0)
                    self.soundings += falls * len(sine)
                    self.score += falls * float(np.sum(head.coherence**2 / (1 - head.coherence**2)))
        pings = (message for message in messages if isinstance(message, CompressedPing))
        heard = [echoes for ping in pings for echoes in ping.heads if echoes.head.name == name]
        self.contrast = np.array([_contrast(echoes) for echoes in heard])
        self.curvature = np.array([_near_curvature(echoes) for echoes in heard])


def _judged(messages: list[Any], names: list[str]) -> dict[str, _HeadEvidence]:
    return {name: _HeadEvidence(name, messages) for name in names}


def _contrast(echoes: CompressedEchoes) -> float:
    """The log of the mean power over its geometric mean. Compression raises it if the seafloor has any features."""
    power = np.abs(echoes.samples[0].sum(axis=0)).astype(float) ** 2 + 1e-300
    level = uniform_filter1d(power, _LEVEL_PULSES * len(echoes.head.replica) + 1)
    return float(-np.log(power / np.maximum(level, 1e-300)).mean())


def _near_curvature(echoes: CompressedEchoes) -> float:
    """How much more the wavefront curves in the nearer half of the record. Conjugated samples make it negative."""
    halves = np.array_split(echoes.samples, 2, axis=2)
    near_rad, far_rad = (correct_elements(half.copy()).link_phase_rad for half in halves)
    place = np.arange(near_rad.shape[1]) - (near_rad.shape[1] - 1) / 2
    return float(np.nansum((far_rad - near_rad) * place))


def _choose(wirings: list[HeadWiring], evidence: list[_HeadEvidence], installation: Installation) -> Outcome:
    present = wirings[0]
    scores = np.array([each.score for each in evidence])
    best = int(scores.argmax())
    if scores[best] < _MIN_SCORE:
        return _choose_without_soundings(wirings, evidence, installation)
    best = 0 if scores[best] < _MARGIN * scores[0] else best
    reason = (
        f"mended, it gives {evidence[best].soundings} soundings of a seafloor in {_PINGS} pings, against "
        f"{evidence[0].soundings}, with {scores[best] / max(scores[0], 1):.1f} times the coherent signal"
    )
    reason = reason if scores[0] else reason.partition(", with")[0]
    rivals = [n for n, score in enumerate(scores) if n != best and _MARGIN * score > scores[best]]
    unshown = tuple(
        f"whether head {present.name} needs {' and '.join(_changed(wirings[best], wirings[n]))}: its soundings are "
        "as good either way. A lower altitude, or a seafloor with features, would show it"
        for n in rivals
    )
    return _outcome(present, wirings[best], reason, installation, unshown)


def _choose_without_soundings(
    wirings: list[HeadWiring], evidence: list[_HeadEvidence], installation: Installation
) -> Outcome:
    present = wirings[0]
    unshown = []
    reasons = []
    conjugate = present.conjugate_samples
    curvature = _sigmas(evidence[0].curvature)
    if any(each.conjugate_samples != conjugate for each in wirings):
        if curvature < -_MIN_SIGMAS:
            conjugate = not conjugate
            reasons.append(f"the wavefront curves away from its source, by {-curvature:.0f} sigma")
        elif curvature < _MIN_SIGMAS:
            unshown.append(f"the sense of I and Q of head {present.name}: its wavefront's curvature is too slight")
    same_rows = [n for n, each in enumerate(wirings) if each.reverse_rows == present.reverse_rows]
    replicas = [n for n in same_rows if wirings[n].conjugate_samples == conjugate]
    best = max(replicas, key=lambda n: float(np.sum(evidence[n].contrast)))
    lead = min((_sigmas(evidence[best].contrast - evidence[n].contrast) for n in replicas if n != best), default=np.inf)
    if lead < _MIN_SIGMAS:
        best = replicas[0]
        unshown.append(f"the sweep of head {present.name}'s replica. A bright target or a rough seafloor would show it")
    elif best != replicas[0]:
        reasons.append(f"compression then gives more contrast, by {lead:.0f} sigma")
    if len(same_rows) < len(wirings):
        unshown.append(f"the order of head {present.name}'s rows: no wiring gives soundings")
    return _outcome(present, wirings[best], ", and ".join(reasons), installation, tuple(unshown))


def _sigmas(values: Floats) -> float:
    """Their mean, over its standard error."""
    if len(values) < _MIN_SOUNDINGS or not values.std() > 0:
        return 0.0
    return float(values.mean() / values.std(ddof=1) * np.sqrt(len(values)))


def _changed(before: HeadWiring, after: HeadWiring) -> list[str]:
    return [name for name in _MISTAKES if getattr(before, name) != getattr(after, name)]


def _outcome(
    present: HeadWiring, best: HeadWiring, reason: str, installation: Installation, unshown: tuple[str, ...]
) -> Outcome:
    mistakes = tuple(Mistake(f"Head {present.name}: {_MISTAKES[name]}", reason) for name in _changed(present, best))
    return Outcome(installation.with_wiring(best), mistakes, unshown)


def with_sides_swapped(installation: Installation, sides: dict[str, float]) -> Installation:
    """A head's wiring belongs to its samples, so it changes its name with them. `sides` is by each head's name."""
    port, starboard = ([name for name, side in sides.items() if side == each] for each in (-1, 1))
    other = dict(zip(port + starboard, starboard + port, strict=True))
    swapped = replace(installation, swap_sides=not installation.swap_sides, head=())
    for wiring in installation.head:
        swapped = swapped.with_wiring(replace(wiring, name=other.get(wiring.name, wiring.name)))
    return swapped
