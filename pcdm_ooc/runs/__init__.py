"""Starting a run, or finding where it left off."""
