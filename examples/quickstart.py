"""Four users in two classes share 5 units of bandwidth: the paper's problem, from SymPy to generated code."""

import sympy as sp

import symalloc

y, x, w, g, c = sp.symbols("y x w g c")
problem = symalloc.Problem(
    eta=w * sp.log(1 + g * y),  # the fee that a user pays for the amount y
    mu=c * x**2 / 2,  # the cost of a class whose users take x in all
    phi=x,  # what that class uses of the capacity
    users={"class": ["gold", "gold", "basic", "basic"], "w": [6, 4, 3, 1], "g": [1, 2, 2, 1], "upper": 2},
    classes={"class": ["gold", "basic"], "c": [0.2, 0.1]},
    capacity=5,
)
solver = symalloc.compile(problem)
print(solver.explain(), end="\n\n")

solution = solver.solve()
print(solution, f"y = {solution.y.round(3)}", sep="\n", end="\n\n")

print(*(part for part in solver.source.split("\n\n\n") if "def eta_inverse" in part))
