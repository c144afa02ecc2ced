"""The page of plots that `rtsas doctor` writes: what an engineer would look at on an oscilloscope."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal

from rtsas.arrays import Floats
from rtsas.export.charts import line_chart
from rtsas.export.page import listing, text, write_page
from rtsas.messages import CompressedEchoes, CompressedPing, Delays, Echoes, HeadDelays, Ping

_PINGS = 8  # that are averaged for the levels and the spectrum
_SPECTRUM_BINS = 256
_PULSE_CELLS = 24  # resolution cells either side of the brightest echo
_UPSAMPLING = 4
_SPAN_DB = 50.0


def write_doctor_page(path: Path, name: str, lines: Sequence[str], messages: Sequence[Any]) -> None:
    """`messages` are the chain's, with the mistakes mended. `lines` are the doctor's own words."""
    raw: dict[str, list[Echoes]] = defaultdict(list)
    compressed: dict[str, list[CompressedEchoes]] = defaultdict(list)
    delays: dict[str, dict[int, HeadDelays]] = defaultdict(dict)  # by ping, so that the unwrapped ones are kept
    speed_m_s = 0.0
    for message in messages:
        for each in message.heads if isinstance(message, Ping | CompressedPing | Delays) else ():
            speed_m_s = message.context.sound_speed.at_sonar_m_s
            if isinstance(each, HeadDelays):
                delays[each.head.name][message.context.number] = each
            else:
                (raw if isinstance(each, Echoes) else compressed)[each.head.name].append(each)  # type: ignore[arg-type]
    sections = []
    for head, heard in compressed.items():
        charts = [
            *_levels(heard[:_PINGS]),
            _spectrum(raw[head][:_PINGS]),
            _pulse(heard, speed_m_s),
            *_coherence(list(delays[head].values()), speed_m_s),
        ]
        sections.append(f'<h2>Head {text(head)}</h2><div class="charts">{"".join(charts)}</div>')
    note = "The plots are of the echoes as mended. Rows count from the top and elements from aft, both from 1."
    body = f'<h1>{text(name)}: installation check</h1>{listing(list(lines), "")}<p class="quiet">{note}</p>'
    write_page(path, f"{name}: installation check", body + "".join(sections))


def _db(power: Floats, reference: float) -> Floats:
    return np.maximum(10 * np.log10(np.maximum(power, 1e-300) / max(reference, 1e-300)), -_SPAN_DB)


def _levels(heard: list[CompressedEchoes]) -> list[str]:
    energy = np.array([each.energy for each in heard if each.energy.shape == heard[0].energy.shape], float).mean(axis=0)
    level_db = _db(energy, float(np.median(energy)))
    span_db = min(level_db.min(), -5.0) - 1, max(level_db.max(), 5.0) + 1
    elements = np.arange(1.0, energy.shape[1] + 1)
    return [
        line_chart(elements, row_db, f"element of row {row}", "channel level, dB", span_db)
        for row, row_db in enumerate(level_db, 1)
    ]


def _spectrum(raw: list[Echoes]) -> str:
    """Before tones are taken out. The band that the head states is shaded."""
    head = raw[0].head
    bins = min(_SPECTRUM_BINS, *(each.samples.shape[2] for each in raw))
    real = raw[0].samples.ndim == 3 and not np.iscomplexobj(raw[0].samples)
    total = 0.0
    for each in raw:
        samples = each.samples @ np.array([1, 1j]) if each.samples.ndim == 4 else each.samples.astype(complex)
        frequency_hz, power = scipy.signal.welch(
            samples, head.sample_rate_hz, nperseg=bins, detrend=False, return_onesided=False
        )
        total = total + power.mean(axis=(0, 1))
    order = np.argsort(frequency_hz)
    order = order[frequency_hz[order] >= 0] if real else order
    level_db = _db(np.asarray(total)[order], float(np.max(total)))
    # Real samples may hold the band as an alias.
    centre_hz = abs((head.carrier_hz + head.sample_rate_hz / 2) % head.sample_rate_hz - head.sample_rate_hz / 2) * real
    band_khz = (centre_hz - head.bandwidth_hz / 2) / 1e3, (centre_hz + head.bandwidth_hz / 2) / 1e3
    label = "frequency, kHz" if real else "frequency from the carrier, kHz"
    return line_chart(frequency_hz[order] / 1e3, level_db, label, "spectrum, dB", (level_db.min() - 2, 2), [band_khz])


def _pulse(heard: list[CompressedEchoes], speed_m_s: float) -> str:
    """The echo that stands highest above those around it. It shows the pulse's own shape if it is a point's."""
    best = -1.0, np.zeros(1), 0
    for each in heard:
        beam = each.samples[0].sum(axis=0)
        power = np.abs(beam).astype(float) ** 2
        reach = round(_PULSE_CELLS * each.sample_rate_hz / each.head.bandwidth_hz)
        around = np.convolve(power, np.ones(8 * reach + 1), "same")[: len(power)]
        prominence = power / (around + power.mean() * reach + 1e-300)
        prominence[:reach] = prominence[len(prominence) - reach :] = 0
        peak = int(prominence.argmax())
        if prominence[peak] > best[0]:
            best = prominence[peak], beam, peak
    _, beam, peak = best
    power = np.abs(scipy.signal.resample(beam, _UPSAMPLING * len(beam))).astype(float) ** 2
    offsets = np.arange(-_UPSAMPLING * reach, _UPSAMPLING * reach + 1)
    power = power.take(_UPSAMPLING * peak + offsets, mode="clip")
    range_m = offsets / _UPSAMPLING / heard[0].sample_rate_hz * speed_m_s / 2
    return line_chart(
        range_m, _db(power, power.max()), "range from the sharpest echo, m", "compressed pulse, dB", (-_SPAN_DB, 2)
    )


def _coherence(delays: list[HeadDelays], speed_m_s: float) -> list[str]:
    if not delays:
        return []
    head = delays[0].head
    delays = [each for each in delays if each.head.rows == head.rows]
    travel_s, at = np.unique(np.concatenate([each.travel_s for each in delays]), return_inverse=True)
    coherence = np.hstack([each.coherence for each in delays])
    charts = []
    for label, pairs in ("coherence from ping to ping", head.same_row), ("coherence between rows", ~head.between_pings):
        if pairs.any():
            mean = np.bincount(at, coherence[pairs].mean(axis=0)) / np.bincount(at)
            charts.append(line_chart(travel_s * speed_m_s / 2, mean, "range, m", label, (0, 1)))
    return charts
