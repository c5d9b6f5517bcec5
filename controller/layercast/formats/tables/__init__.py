"""The readers of tables: CSV files and workbooks, and the audiences and traces in them."""
