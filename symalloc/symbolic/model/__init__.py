"""What the user wrote: expressions, read safely and grouped by shape."""
