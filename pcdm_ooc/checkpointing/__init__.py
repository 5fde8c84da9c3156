"""What a run saves, and how it survives a kill."""
