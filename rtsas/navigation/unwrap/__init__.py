"""Puts each delay on its right cycle."""
