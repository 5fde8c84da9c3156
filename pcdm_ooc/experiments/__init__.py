"""Figures of runs, and the four experiments of Richtárik and Takáč."""
