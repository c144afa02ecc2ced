"""The files that rtsas reads and writes."""
