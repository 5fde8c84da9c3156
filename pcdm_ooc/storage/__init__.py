"""The problem folder: writing it, opening it, checking it and reading it in blocks."""
