"""Resolves the cycle ambiguity of each delay."""
