"""The simulator. It shares no geometry with the processor, so that a slip in one cannot hide in the other."""
