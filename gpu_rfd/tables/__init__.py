"""Tables of numbers as people save them: the data of a fit, and the points of a sweep.

A file or a DataFrame enters `reading.py`. A workbook becomes text (`workbook.py`), whose first lines show its layout
(`layout.py`), by which pandas parses the rest (`body.py`). Rows that summarise others are taken out
(`summary_rows.py`), and a long table is made wide (`long.py`). A `Table` leaves, whose cells are read as numbers once
it is known which columns matter (`spelling.py`), and whose headings are matched to names (`headings.py`).
"""
