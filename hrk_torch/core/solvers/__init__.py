"""The ways of solving for a posterior."""
