"""RANSAC against scikit-image's, on the same wrapped delays with the same model, threshold, confidence and cap."""

from pathlib import Path

import numpy as np
import skimage.measure

from rtsas.config import UnwrapConfig
from rtsas.navigation.unwrap.ransac import MAX_TERMS, THRESHOLD_CYCLES, unwrap_1d
from rtsas.signal.correlate import DelayCycles

from .common import Row, by_turns, one_core

LEAST = 30
PINGS = 200
X = np.linspace(-1, 1, 80)
FINE_SIGMA, COARSE_SIGMAS = 0.03, (0.2, 0.3, 0.4, 0.6)  # cycles: from 1% to 40% of the delays are wrapped


class Quadratic:
    """A model as scikit-image wants one, before 0.26 and since."""

    @classmethod
    def from_estimate(cls, x, y):
        (model := cls()).estimate(x, y)
        return model

    def estimate(self, x, y):
        self.terms = np.linalg.solve(x, y) if len(x) == 3 else np.linalg.lstsq(x, y)[0]
        return True

    def residuals(self, x, y):
        return y - x @ self.terms


def measure(_: Path) -> list[Row]:
    one_core()
    rng = np.random.default_rng(0)
    config = UnwrapConfig()
    basis = np.vander(X, 3)
    true = rng.uniform(-2, 2, (PINGS, 3)) @ basis.T
    coarse_sigma = np.resize(COARSE_SIGMAS, PINGS)[:, None]
    coarse = rng.normal(true, coarse_sigma)
    fine = rng.normal(true, FINE_SIGMA)
    tables = np.stack(np.broadcast_arrays(fine + np.round(coarse - fine), FINE_SIGMA, coarse, coarse_sigma), axis=1)
    pings = [DelayCycles(*table) for table in tables]
    draws = rng.random((config.max_trials + PINGS, MAX_TERMS))

    def ours() -> list[np.ndarray]:
        return [
            unwrap_1d(X, each, draws[n : n + config.max_trials], config.confidence).delays
            for n, each in enumerate(pings)
        ]

    def theirs() -> list[np.ndarray]:
        options = {"max_trials": config.max_trials, "stop_probability": config.confidence, "rng": rng}
        models = (
            skimage.measure.ransac((basis, each.fine), Quadratic, 3, THRESHOLD_CYCLES, **options)[0] for each in pings
        )
        return [
            each.fine - np.round(model.residuals(basis, each.fine)) for model, each in zip(models, pings, strict=True)
        ]

    right = [np.mean(np.abs(run() - true) < 0.5) for run in (ours, theirs)]
    seconds = by_turns({"ours": ours, "theirs": theirs}, 9)
    gain = seconds["theirs"] / seconds["ours"]
    basis_text = f"{1e6 * seconds['ours'] / PINGS:.0f} µs; {right[0]:.2%} on the right cycle, against {right[1]:.2%}"
    return [
        Row(
            "RANSAC over scikit-image's",
            f"{LEAST}x",
            f"{gain:.0f}x",
            gain >= LEAST and right[0] >= right[1],
            basis_text,
        )
    ]
