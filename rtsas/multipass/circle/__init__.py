"""Circular SAS: one circle's sub-apertures, its autofocus, and the heights that focus it."""
