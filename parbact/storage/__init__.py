"""Files: results, checkpoints, and the maps and time series that a case reads."""
