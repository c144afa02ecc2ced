"""Synthetic aperture images by time-domain backprojection."""
