"""Files that are replaced whole, progress bars, and numbers in words."""
