"""What coordinate descent cannot do: prove a gap with free columns, and ignore conditioning."""
