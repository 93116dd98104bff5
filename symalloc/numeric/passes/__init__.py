"""The loops over rows: prices in, sums out."""
