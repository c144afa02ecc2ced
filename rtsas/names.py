"""The names of the nodes. This imports nothing, since the command line's help reads it."""

#: The stages that answer every ping. Imaging is a stage too, but gives tiles, and nothing waits for it.
STAGE_NAMES = "ingest", "matched-filter", "delay", "unwrap", "micronav", "bathymetry"
#: A node's place here is its port on a bus over TCP, so new ones go at the end.
NODES = *STAGE_NAMES, "writer", "sonar", "sensors", "velocity", "recorder", "monitor", "imaging", "downlink"
