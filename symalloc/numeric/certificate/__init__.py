"""Is this answer right? A pure function of the formulas, the data, the allocation and the prices."""
