"""Proximal Newton for joint losses. x has an item, a *coordinate*, for each column and output."""
