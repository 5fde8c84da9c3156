"""The one driver loop, with its stopping rules, log, checkpoints and signals."""
