"""One process for each stage, and their supervisor."""
