"""In time: the steps, and where they end."""
