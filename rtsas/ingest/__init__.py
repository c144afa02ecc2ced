"""Checks what arrives, and attaches to each ping the sensor samples that belong to it."""
