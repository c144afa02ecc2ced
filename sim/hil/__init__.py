"""Hardware in the loop: the simulator in place of a vehicle, and a judge of what the chain makes of it."""
