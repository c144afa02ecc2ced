"""Splits an image into its highlights and its background (Lorentzen and others 2024, II-B)."""

import numpy as np
from scipy import ndimage
from scipy.cluster.vq import kmeans, vq
from skimage.measure import label
from skimage.restoration import denoise_nl_means

from rtsas.arrays import Floats32, Ints

DYNAMIC_RANGE_DB = 30.0
FEWEST_PIXELS = 6
#: The paper's range hangs from the brightest pixel. One glint in a whole tile would then hide every other object.
_HIGHEST_DB = 25.0  # over the median
#: And k-means splits even a bare seafloor, whose speckle must stay one segment.
_APART_DB = 6.0
_MOST_SAMPLES = 20_000


def segments(power: Floats32, classes: int = 2) -> Ints:
    """(I, J) a number for each connected run of pixels of one class."""
    if not power.any():
        return np.zeros(power.shape, np.int64)
    top = min(float(power.max()), float(np.median(power[power > 0])) * 10 ** (_HIGHEST_DB / 10))
    level = np.clip(1 + 10 * np.log10(np.maximum(power / top, 1e-30)) / DYNAMIC_RANGE_DB, 0, 1)
    smooth = denoise_nl_means(level, patch_size=5, patch_distance=6, h=max(float(level[power > 0].std()), 1e-6))
    closed = ndimage.grey_closing(smooth.reshape(power.shape), 3).astype(np.float64)
    some = closed.ravel()[:: closed.size // _MOST_SAMPLES + 1]
    centres = np.sort(kmeans(some, np.linspace(closed.min(), closed.max(), classes + 2)[1:-1])[0])
    merged = np.cumsum(np.diff(centres, prepend=-np.inf) > _APART_DB / DYNAMIC_RANGE_DB)
    found = label(merged[vq(closed.ravel(), centres)[0]].reshape(power.shape), connectivity=2)
    small = (np.bincount(found.ravel()) < FEWEST_PIXELS)[found]
    if small.any() and not small.all():
        found = found[tuple(ndimage.distance_transform_edt(small, return_distances=False, return_indices=True))]
    return found.astype(np.int64)
