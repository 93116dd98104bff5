"""Spread a transmitter's power over fading subcarriers, and again each time the channel changes."""

import numpy as np

import symalloc

rng = np.random.default_rng(0)
problem = symalloc.Problem(eta="log2(1 + gain*y)", users={"gain": rng.exponential(2.0, 1200)}, capacity=600)
solver = symalloc.compile(problem)

for slot in range(3):
    solution = solver.solve(users={"gain": rng.exponential(2.0, 1200)})
    level = 1 / (solution.capacity_price * np.log(2))
    print(f"slot {slot}: {solution.objective:.1f} bits, water level {level:.3f}, {(solution.y > 0).sum()} carriers on")
