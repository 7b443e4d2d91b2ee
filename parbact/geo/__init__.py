"""Where a case is: its regions, their names and its projection. The GIS libraries are imported late."""
