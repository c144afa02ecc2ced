"""Lists of the nodes' names, and how their alarms start. It imports nothing heavy, since help reads it."""

from rtsas.node_table import NODE_TABLE, STAGES

#: In the order of their ports, which is also that of their bits in the modem's packet.
NODES = tuple(sorted(NODE_TABLE, key=lambda name: NODE_TABLE[name].port))
#: The stages that answer every ping.
PER_PING_STAGES = tuple(name for name, spec in STAGES.items() if not spec.background)
#: The stages that lag behind the pings. Nothing in the chain waits for them.
BACKGROUND_STAGES = tuple(name for name, spec in STAGES.items() if spec.background)
#: Starts the name of a user's own node, and so of its topic. None of ours ever will.
OWN = "my-"
#: How the alarms start that the topside tells from others.
DROPPING = "dropping pings: "
SHORT_OF_TIME = "short of time: "
