"""What a posterior offers to predictions and criteria."""
