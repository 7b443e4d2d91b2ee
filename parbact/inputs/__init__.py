"""The files that a case reads, as tables, series and rasters. Nothing here knows the grid's blocks."""
