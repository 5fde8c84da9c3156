"""Write a model as one SQL query, in what DuckDB and SQLite have in common."""
