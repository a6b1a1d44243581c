"""Input and output: files and in-memory tables become a `Table` of typed cells.

`readers.open_table` is the way in. It picks a reader from `formats`, and `cells` then reads each column's
values. `spreadsheet` is the way out. Nothing here knows the columns' roles, or imports torch.
"""
