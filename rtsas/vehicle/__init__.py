"""What a vehicle speaks: pings and navigation in, velocity out. Nothing here opens a port."""
