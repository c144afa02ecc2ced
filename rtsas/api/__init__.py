"""What stands behind the names that `rtsas` exports (docs/python.md). Import them from there."""
