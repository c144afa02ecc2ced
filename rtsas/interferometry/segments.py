"""Segments an image into highlights and background (Lorentzen and others 2024, II-B)."""

import numpy as np
from scipy import ndimage
from scipy.cluster.vq import kmeans, vq
from skimage.measure import label
from skimage.restoration import denoise_nl_means

from rtsas.arrays import Floats, Floats32, Ints

# As in the paper.
_DYNAMIC_RANGE_DB = 30.0
_CLOSING_PIXELS = 3

# Empirical.
#: The paper measures the dynamic range down from the brightest pixel, where one glint would hide every other object.
_MAX_TOP_OVER_MEDIAN_DB = 25.0
#: k-means splits even a bare seafloor, whose speckle must stay one segment, so closer classes are merged.
_MIN_CLASS_SEPARATION_DB = 6.0
_MIN_SEGMENT_PIXELS = 6
_NLM_PATCH_PIXELS = 5  # for non-local means
_NLM_SEARCH_PIXELS = 6
_MAX_KMEANS_SAMPLES = 20_000


def segment_image(power: Floats32, classes: int = 2) -> Ints:
    """(I, J) a label for each connected region of pixels of one intensity class."""
    if not power.any():
        return np.zeros(power.shape, np.int64)
    labels = label(_intensity_classes(_despeckled_level(power), classes), connectivity=2)
    too_small = (np.bincount(labels.ravel()) < _MIN_SEGMENT_PIXELS)[labels]
    if too_small.any() and not too_small.all():
        nearest_kept = ndimage.distance_transform_edt(too_small, return_distances=False, return_indices=True)
        labels = labels[tuple(nearest_kept)]
    return labels.astype(np.int64)


def _despeckled_level(power: Floats32) -> Floats:
    """(I, J) decibels scaled to [0, 1] over the dynamic range, after non-local means and a morphological closing."""
    top = min(float(power.max()), float(np.median(power[power > 0])) * 10 ** (_MAX_TOP_OVER_MEDIAN_DB / 10))
    level = np.clip(1 + 10 * np.log10(np.maximum(power / top, 1e-30)) / _DYNAMIC_RANGE_DB, 0, 1)
    sigma = max(float(level[power > 0].std()), 1e-6)
    smoothed = denoise_nl_means(level, patch_size=_NLM_PATCH_PIXELS, patch_distance=_NLM_SEARCH_PIXELS, h=sigma)
    return ndimage.grey_closing(smoothed.reshape(power.shape), _CLOSING_PIXELS).astype(np.float64)


def _intensity_classes(level: Floats, classes: int) -> Ints:
    """(I, J) by k-means, numbered from one."""
    samples = level.ravel()[:: level.size // _MAX_KMEANS_SAMPLES + 1]
    initial_centroids = np.linspace(level.min(), level.max(), classes + 2)[1:-1]
    centroids = np.sort(kmeans(samples, initial_centroids)[0])
    starts_new_class = np.diff(centroids, prepend=-np.inf) > _MIN_CLASS_SEPARATION_DB / _DYNAMIC_RANGE_DB
    class_of_centroid = np.cumsum(starts_new_class)
    nearest_centroid, _ = vq(level.ravel(), centroids)
    return class_of_centroid[nearest_centroid].reshape(level.shape)
