"""Brings a head's description into the form that the later stages expect."""

from dataclasses import replace

import numpy as np

from rtsas.arrays import Floats, Ints, cross
from rtsas.sonar import Head

ElementOrder = tuple[Ints, Ints] | None  # an index into (rows, elements)


def sorted_elements(head: Head) -> tuple[Head, ElementOrder]:
    """Rows from top to bottom and elements from aft to fore, and the index that sorts the samples, if they need it."""
    position_m = head.rx_position_m
    rows = np.argsort(position_m[..., 2].mean(axis=1), kind="stable")
    elements = np.argsort(position_m[rows, :, 0], axis=1)
    if (np.diff(rows) > 0).all() and (np.diff(elements) > 0).all():
        return head, None
    order = rows[:, None], elements
    return replace(head, rx_position_m=position_m[order]), order


def apply_mounting(head: Head, misalignment_deg: Floats) -> Head:
    """Rotate the head about its transmitter by its half of the (3,) rotation vector between the sides."""
    rotation_vector_rad = head.side / 2 * np.radians(misalignment_deg)
    if not rotation_vector_rad.any():
        return head
    angle_rad = np.linalg.norm(rotation_vector_rad)
    skew = cross(rotation_vector_rad / angle_rad, np.eye(3))
    # Rodrigues' formula, for row vectors.
    rotation = np.eye(3) + np.sin(angle_rad) * skew + (1 - np.cos(angle_rad)) * skew @ skew
    rx_m = head.tx_position_m + (head.rx_position_m - head.tx_position_m) @ rotation
    return replace(head, rx_position_m=rx_m, boresight=head.boresight @ rotation)
