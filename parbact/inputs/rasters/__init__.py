"""Map files of every format, opened as rasters, and the systems and times that they are in."""
