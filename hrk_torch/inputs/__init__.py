"""What users bring: arrays, data sets and tables in files."""
