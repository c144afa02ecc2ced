"""What the operator is shown, from the chain's messages to the picture on the ship. It has no socket and no clock."""
