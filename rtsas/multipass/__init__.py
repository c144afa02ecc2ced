"""Repeat passes and circles, after the dive (Marston and Kennedy 2016, and their report to SERDP, MR-2439)."""
