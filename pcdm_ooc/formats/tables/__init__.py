"""Tables: sheets give batches of rows, whose columns have roles, and are encoded as numbers."""
