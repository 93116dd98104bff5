"""What the user wrote: expressions, read safely, put in a normal form and grouped by shape."""
