"""Richtárik and Takáč's methods, as they published them."""
