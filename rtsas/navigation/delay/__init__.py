"""The DPCA measurements: delays between the redundant phase centres (RPCs) of two pings, surge and yaw."""
