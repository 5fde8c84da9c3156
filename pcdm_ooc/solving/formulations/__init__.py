"""A user's objective as the methods see it."""
