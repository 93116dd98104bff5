"""The parts of BB: the relaxation of a node, the ways to divide one, and the search for good allocations."""
