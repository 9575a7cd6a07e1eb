"""Measurement files, as people and instruments save them, read into typed tables.

`read_table` takes a file from bytes to a DataFrame in six stages:

1. `formats` tells the format from the content. A MATLAB or NumPy file has typed arrays already,
   so `arrays` and `matlab` make its frame at once. Any other file goes on.
2. The file becomes a `Sheet`: numbered rows, whose cells are all text. For a workbook, `workbook`
   does that. For a text file, `decoding` finds the encoding and the lines, `separator` finds what
   stands between cells, and `delimited` makes the rows.
3. `tables` finds which rows are the data, and describes the typical one by a `pattern`.
4. `header` finds the names and the units above them.
5. `columns` cuts the rows of data into labelled columns.
6. `frame` gives each column its type, with the help of `numeric` and `times`.

The stages share `options` (what the caller asked for), `records` (what they hand to each other),
`cells` (how a value is spelt) and `splitting` (how one line is cut into cells).

All stages keep two rules. Where a file can be read in two ways, they do not guess, but raise a
ValueError that names the option which settles it. And whatever they leave out or interpret, they
note on the sheet, from where it reaches the frame's ``attrs``.

Three terms recur. A cell is a *value* if it is a number, a percentage, a clock time or a date. It
is *missing* if it is empty or a marker such as ``n/a``. Any other cell is a *word*.
"""

from .read import read_table

__all__ = ["read_table"]
