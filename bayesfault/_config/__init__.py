"""The model file: its keys, their defaults, and migrations from older formats."""
