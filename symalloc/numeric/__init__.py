"""Everything that runs on each solve's data. It needs only NumPy and SciPy, so `export` can copy it."""
