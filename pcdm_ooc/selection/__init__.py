"""Many fits in one run: the lambdas of a path, the folds and the classes."""
