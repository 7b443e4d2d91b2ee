"""CSV files and workbooks: their cells, and the series and tables by region that they hold."""
