"""Reading and checking arrays, data frames and numbers."""
