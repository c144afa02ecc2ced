"""The way in: checks on what arrives, and the sensor samples that belong to each ping."""
