"""Other programs' file formats, one module each."""
