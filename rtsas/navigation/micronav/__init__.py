"""From delays and the vehicle's sensors to its track."""
