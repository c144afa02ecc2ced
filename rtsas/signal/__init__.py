"""Signal processing that navigation and bathymetry share."""
