"""The integrity monitor: it compares what is measured twice, and says where the two disagree."""
