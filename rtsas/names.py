"""The names of the nodes and their alarms. This imports nothing, since the command line's help reads it."""

#: The stages that answer every ping. Imaging is a stage too, but gives tiles, and nothing waits for it.
STAGE_NAMES = "ingest", "matched-filter", "delay", "unwrap", "micronav", "bathymetry"
#: A node's place here is its port on a bus over TCP, so new ones go at the end.
NODES = *STAGE_NAMES, "writer", "sonar", "sensors", "velocity", "recorder", "monitor", "imaging", "downlink"
#: Starts the name of a user's own node, and so of its topic. None of ours ever will.
OWN = "my-"
#: How the alarms start that the topside tells from others.
DROPPING, SHORT_OF_TIME = "dropping pings: ", "short of time: "
