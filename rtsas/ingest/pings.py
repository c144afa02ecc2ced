"""Checks a ping's own content, and corrects what can be corrected."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats, Samples
from rtsas.errors import InputError
from rtsas.ingest.checks import check_head, check_ping_size
from rtsas.ingest.heads import ElementOrder, apply_mounting, sorted_elements
from rtsas.messages import Echoes, RawPing
from rtsas.sonar import Head

_CLIPPED_FRACTION = 0.001  # of the samples, from which clipping is reported
_CLIP_SAMPLES = 8192  # that are tested


class _CheckedHead(NamedTuple):
    given: Head  # held so that its id is not reused
    corrected: Head
    order: ElementOrder


class PingChecker:
    """A head is nearly always the same object as on the last ping, and is then not checked again."""

    def __init__(self) -> None:
        self._cache: dict[object, _CheckedHead] = {}

    def checked(self, ping: RawPing, mounting_deg: Floats, rejected: Counter[str], mended: Counter[str]) -> RawPing:
        """Raises InputError if it cannot be used."""
        keys = [(id(e.head), e.samples.shape, e.samples.dtype, mounting_deg.tobytes()) for e in ping.heads]
        checked = [
            self._cache.get(key) or _checked_head(e, mounting_deg) for key, e in zip(keys, ping.heads, strict=True)
        ]
        self._cache = dict(zip(keys, checked, strict=True))
        check_ping_size(len(ping.heads), sum(math.prod(echoes.samples.shape[:3]) for echoes in ping.heads))
        if len({echoes.head.name for echoes in ping.heads}) < len(ping.heads):
            raise InputError("two heads have the same name")
        if not math.isfinite(ping.time_s):
            raise InputError("ping time is not finite")
        heads = tuple(
            Echoes(head.corrected, _finite(echoes, rejected)[head.order or ...])
            for echoes, head in zip(ping.heads, checked, strict=True)
        )
        mended.update(f"samples of head {echoes.head.name:.40} are clipped" for echoes in heads if _clipped(echoes))
        return RawPing(ping.number, ping.time_s, heads)


def _checked_head(echoes: Echoes, mounting_deg: Floats) -> _CheckedHead:
    check_head(echoes.head, echoes.samples.shape, echoes.samples.dtype)
    head, order = sorted_elements(echoes.head)
    return _CheckedHead(echoes.head, apply_mounting(head, mounting_deg), order)


def _finite(echoes: Echoes, rejected: Counter[str]) -> Samples:
    """An element with a sample that is not a number is zeroed, and is then found dead."""
    samples = echoes.samples
    if samples.dtype.kind == "i":
        return samples
    finite = np.isfinite(samples).reshape(*samples.shape[:2], -1).all(axis=2)
    if finite.all():
        return samples
    if not finite.any():
        raise InputError(f"samples of head {echoes.head.name:.40} are not finite")
    rejected[f"samples of an element of head {echoes.head.name:.40} are not finite"] += int((~finite).sum())
    samples = samples.copy()
    samples[~finite] = 0
    return samples


def _clipped(echoes: Echoes) -> bool:
    """Clipping costs coherence but little phase, so the ping is still used. Only integers have a known full scale."""
    samples = echoes.samples
    if samples.dtype.kind != "i":
        return False
    stride = samples.size // _CLIP_SAMPLES | 1  # odd, so that it takes both I and Q
    tested = samples.reshape(-1)[::stride]
    full_scale = np.iinfo(samples.dtype).max
    return bool(np.count_nonzero((tested >= full_scale) | (tested <= -full_scale)) > _CLIPPED_FRACTION * len(tested))
