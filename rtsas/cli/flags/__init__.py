"""Each command's flags. These modules import nothing heavy, so that help is quick."""
