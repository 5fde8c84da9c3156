"""Losses, penalties and the duality gap."""
