"""What a case reads, and its values on the grid: tables, time series and maps."""
