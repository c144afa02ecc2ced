"""Fine depth from the phase between the rows of synthetic aperture images."""
