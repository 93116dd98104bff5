"""Many problems at once, and one problem over many machines."""
