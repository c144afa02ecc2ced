"""Checks a ping's own content, and mends what can be mended."""

from collections import Counter
from dataclasses import replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.ingest.checks import check_head, check_ping_size
from rtsas.ingest.heads import in_order, remounted
from rtsas.messages import Echoes, RawPing

_CLIPPED_SHARE = 0.001
_CLIP_SAMPLES = 8192  # that are looked at


def checked_ping(ping: RawPing, mounting_deg: Floats, rejected: Counter[str], mended: Counter[str]) -> RawPing:
    """Raises InputError if it cannot be used."""
    for echoes in ping.heads:
        check_head(echoes.head, echoes.samples.shape, echoes.samples.dtype)
    check_ping_size(len(ping.heads), sum(int(np.prod(echoes.samples.shape[:3])) for echoes in ping.heads))
    if len({echoes.head.name for echoes in ping.heads}) < len(ping.heads):
        raise InputError("two heads have the same name")
    if not np.isfinite(ping.time_s):
        raise InputError("ping time is not finite")
    heads = tuple(remounted(in_order(_finite(echoes, rejected)), mounting_deg) for echoes in ping.heads)
    mended.update(f"samples of head {echoes.head.name:.40} are clipped" for echoes in heads if _clipped(echoes))
    return replace(ping, heads=heads)


def _finite(echoes: Echoes, rejected: Counter[str]) -> Echoes:
    """An element with a sample that is not a number is silenced, and is then found dead."""
    samples = echoes.samples
    if samples.dtype.kind == "i" or (good := np.isfinite(samples).reshape(*samples.shape[:2], -1).all(axis=2)).all():
        return echoes
    if not good.any():
        raise InputError(f"samples of head {echoes.head.name:.40} are not finite")
    rejected[f"samples of an element of head {echoes.head.name:.40} are not finite"] += int((~good).sum())
    samples = samples.copy()
    samples[~good] = 0
    return replace(echoes, samples=samples)


def _clipped(echoes: Echoes) -> bool:
    """Clipping costs coherence but little phase, so the ping is still used. Only integers have a known full scale."""
    if (samples := echoes.samples).dtype.kind != "i":
        return False
    some, full = samples.reshape(-1)[:: samples.size // _CLIP_SAMPLES | 1], np.iinfo(samples.dtype).max
    return bool(np.count_nonzero((some >= full) | (some <= -full)) > _CLIPPED_SHARE * len(some))
