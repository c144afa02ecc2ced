"""Displaced phase centre antenna (DPCA) micronavigation: from delays and the vehicle's sensors to its track."""
