"""Block minimisation with a cache, for dense solutions beyond memory."""
