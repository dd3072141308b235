"""What a campaign is for. Each goal is one file, and `registry` names it."""
