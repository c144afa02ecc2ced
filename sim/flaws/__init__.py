"""What real hardware, real water and a first installation do to a survey (docs/simulator.md)."""
