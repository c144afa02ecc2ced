"""The matched filter against scipy's. Ours also converts from int16 and checks the elements; theirs are spared that."""

from functools import partial
from pathlib import Path

import numpy as np
import scipy.signal

from rtsas.config import MatchedFilterConfig
from rtsas.signal.matched_filter import MatchedFilter
from rtsas.sim.rigs import PRESETS

from .chain import channels_of
from .common import Row, by_turns, one_core, pings_of, survey


def measure(folder: Path) -> list[Row]:
    one_core()
    rows = []
    for preset in PRESETS:
        ping = pings_of(survey(preset, folder))[0]
        ours = MatchedFilter(MatchedFilterConfig())
        given = channels_of(ping), ping.heads[0].head.replica[None, ::-1].conj(), "valid", 1
        rivals = {name: partial(getattr(scipy.signal, name), *given) for name in ("fftconvolve", "oaconvolve")}
        found = np.concatenate([echoes.samples.ravel() for echoes in ours.process(ping)[0].heads])
        for theirs in (run().ravel() for run in rivals.values()):
            assert abs(np.vdot(found, theirs)) > 0.99 * np.linalg.norm(found) * np.linalg.norm(theirs)
        seconds = by_turns({"ours": partial(ours.process, ping), **rivals}, 50)
        gains = [seconds[name] / seconds["ours"] for name in rivals]
        what = f"Matched filter over `fftconvolve`, `oaconvolve`, `{preset}`"
        measured = "{:.1f}x, {:.1f}x".format(*gains)
        rows.append(Row(what, "over 1x", measured, min(gains) > 1, f"ours takes {1e3 * seconds['ours']:.1f} ms"))
    return rows
