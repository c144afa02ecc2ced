"""The `rtsas` command."""
