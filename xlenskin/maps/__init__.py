"""The source as the data measure it, at a stated resolution."""
