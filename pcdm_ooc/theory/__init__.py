"""Samplings and their step sizes."""
