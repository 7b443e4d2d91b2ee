"""From an open raster to a block: interpolated, reprojected, averaged or counted."""
