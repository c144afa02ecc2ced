"""One circle: its sub-apertures, its autofocus, and the heights that focus it."""
