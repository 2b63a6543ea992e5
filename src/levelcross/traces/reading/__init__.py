"""From a file or a DataFrame to the times and work of jobs.

`opening` reduces every format to a `ColumnTable`, `columns` chooses among its columns, and `jobs` reads them.
"""
