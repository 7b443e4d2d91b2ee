"""Reading tables as people publish them. A table is read as it states, or refused with the key that settles it.

`rows.read_rows` takes a file through the first three stages, and `by_region.table_of` through the fourth.

1. `files` opens text, a workbook or a DataFrame as a `sheet.Sheet`: a frame of cells that knows each row's line.
   The sheet finds the row of headings, and drops the titles, units, totals and footnotes around the table.
2. `shapes` finds the names, the times and the numbers where the case's keys say that they lie, as `Entries`.
   `naming` matches the names with regions, `times` reads the times, and `inputs.numerals` the numbers.
3. `rows` lays the entries out by time and name, as `Rows`. A forecast cuts these at its as-of time.
4. `by_region` adds up each region's names, turns running totals into rises, and gives each value the period that
   `periods` finds for it. The result is a `RegionalTable`.
5. `counts` makes the `Observed` of that for [observations], and `inputs.series` a time series for [data].

Each stage writes what it left out or doubted in a `report.ReadReport`. What a cell's words mean is kept in two
tables: the roles of headings in `headings`, and the spellings of times in `dates`. A new form is a row in one of them.

`guess` finds the keys by the look of a table, for the advice in a refusal and for `survey`, which reads counts that
come with no case. `matrices` reads tables of links, which share only the first stage and the naming.
"""
