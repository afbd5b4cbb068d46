"""The particle filter for one path, and the guide that it follows."""
