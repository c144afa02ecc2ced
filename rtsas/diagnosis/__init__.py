"""Finds the mistakes of an installation from a short stretch of survey, for `rtsas doctor`."""
