"""The methods across MPI ranks. Each rank reads a range of columns, and holds its own residual."""
