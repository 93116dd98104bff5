"""Several capacities: users who pay for each, Newton's method on the prices, and the rounds around it."""
