"""Making the runs, on any executor."""
