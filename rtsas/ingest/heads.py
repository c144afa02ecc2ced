"""Brings a head's description into the form that the later stages expect."""

from dataclasses import replace

import numpy as np

from rtsas.arrays import Floats, Ints, cross
from rtsas.sonar import Head

Order = tuple[Ints, Ints] | None  # an index into (rows, elements)


def in_order(head: Head) -> tuple[Head, Order]:
    """Rows from top to bottom and elements from aft to fore, and what puts its samples so; None if they are."""
    position_m = head.rx_position_m
    rows = np.argsort(position_m[..., 2].mean(axis=1), kind="stable")
    elements = np.argsort(position_m[rows, :, 0], axis=1)
    if (np.diff(rows) > 0).all() and (np.diff(elements) > 0).all():
        return head, None
    order = rows[:, None], elements
    return replace(head, rx_position_m=position_m[order]), order


def remounted(head: Head, between_deg: Floats) -> Head:
    """Turn the head about its transmitter by its half of the angles between the sides, taken as a rotation vector."""
    turn_rad = head.side / 2 * np.radians(between_deg)
    if not turn_rad.any():
        return head
    angle_rad = np.linalg.norm(turn_rad)
    skew = cross(turn_rad / angle_rad, np.eye(3))
    rotation = np.eye(3) + np.sin(angle_rad) * skew + (1 - np.cos(angle_rad)) * skew @ skew  # acts on rows
    rx_m = head.tx_position_m + (head.rx_position_m - head.tx_position_m) @ rotation
    return replace(head, rx_position_m=rx_m, boresight=head.boresight @ rotation)
