"""Linear algebra, distances, Newton's method and the t distribution."""
