"""What there is to hear: the seafloor, the things on it, and the water above."""
