"""Checks a ping's own content, and mends what can be mended."""

import math
from collections import Counter

import numpy as np

from rtsas.arrays import Floats, Samples
from rtsas.errors import InputError
from rtsas.ingest.checks import check_head, check_ping_size
from rtsas.ingest.heads import Order, in_order, remounted
from rtsas.messages import Echoes, RawPing
from rtsas.sonar import Head

_CLIPPED_SHARE = 0.001
_CLIP_SAMPLES = 8192  # that are looked at


class PingChecker:
    """A head is seldom other than the last ping's, and is then not checked again."""

    def __init__(self) -> None:
        self._known: dict[object, tuple[Head, Head, Order]] = {}  # as given, which keeps its id taken; as arranged

    def checked(self, ping: RawPing, mounting_deg: Floats, rejected: Counter[str], mended: Counter[str]) -> RawPing:
        """Raises InputError if it cannot be used."""
        keys = [(id(e.head), e.samples.shape, e.samples.dtype, mounting_deg.tobytes()) for e in ping.heads]
        arranged = [self._known.get(key) or _arranged(e, mounting_deg) for key, e in zip(keys, ping.heads, strict=True)]
        self._known = dict(zip(keys, arranged, strict=True))
        check_ping_size(len(ping.heads), sum(math.prod(echoes.samples.shape[:3]) for echoes in ping.heads))
        if len({echoes.head.name for echoes in ping.heads}) < len(ping.heads):
            raise InputError("two heads have the same name")
        if not math.isfinite(ping.time_s):
            raise InputError("ping time is not finite")
        heads = tuple(
            Echoes(head, _finite(echoes, rejected)[order or ...])
            for echoes, (_, head, order) in zip(ping.heads, arranged, strict=True)
        )
        mended.update(f"samples of head {echoes.head.name:.40} are clipped" for echoes in heads if _clipped(echoes))
        return RawPing(ping.number, ping.time_s, heads)


def _arranged(echoes: Echoes, mounting_deg: Floats) -> tuple[Head, Head, Order]:
    check_head(echoes.head, echoes.samples.shape, echoes.samples.dtype)
    head, order = in_order(echoes.head)
    return echoes.head, remounted(head, mounting_deg), order


def _finite(echoes: Echoes, rejected: Counter[str]) -> Samples:
    """An element with a sample that is not a number is silenced, and is then found dead."""
    samples = echoes.samples
    if samples.dtype.kind == "i" or (good := np.isfinite(samples).reshape(*samples.shape[:2], -1).all(axis=2)).all():
        return samples
    if not good.any():
        raise InputError(f"samples of head {echoes.head.name:.40} are not finite")
    rejected[f"samples of an element of head {echoes.head.name:.40} are not finite"] += int((~good).sum())
    samples = samples.copy()
    samples[~good] = 0
    return samples


def _clipped(echoes: Echoes) -> bool:
    """Clipping costs coherence but little phase, so the ping is still used. Only integers have a known full scale."""
    if (samples := echoes.samples).dtype.kind != "i":
        return False
    some = samples.reshape(-1)[:: samples.size // _CLIP_SAMPLES | 1]
    full = np.iinfo(samples.dtype).max
    return bool(np.count_nonzero((some >= full) | (some <= -full)) > _CLIPPED_SHARE * len(some))
