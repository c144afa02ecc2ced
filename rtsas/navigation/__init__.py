"""From the delays between redundant phase centres to the vehicle's track."""
