"""From an open raster to a block: reprojected, averaged, counted, or read a slice at a time."""
