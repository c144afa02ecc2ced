"""A volume from passes at several grazing angles (Marston and Kennedy 2016, IV)."""
