"""Soundings from the delay between rows."""
