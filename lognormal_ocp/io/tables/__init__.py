"""Reads the tables of wells, limits and measurements that users bring.

Start with `spreadsheets.py`, which turns a file or a data frame into the `Table` of `table.py`.
`titles.py` interprets the titles of columns, `decimals.py` the numbers in cells, and
`workbooks.py` unpacks .xlsx files.
"""
