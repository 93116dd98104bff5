"""Share three units of capacity among three users in two classes."""

import sympy as sp

import symalloc

y, x, w, g, c = sp.symbols("y x w g c")
problem = symalloc.Problem(
    eta=w * sp.log(1 + g * y),  # what a user pays for an amount y
    mu=c * x**2 / 2,  # what it costs to serve a class whose users take x in all
    phi=x,  # what that class uses of the capacity
    users={"class": ["gold", "gold", "basic"], "w": [5, 4, 2], "g": [1.0, 0.5, 2.0], "upper": 2},
    classes={"class": ["gold", "basic"], "c": [0.3, 0.1]},
    capacity=3,
)
solution = symalloc.solve(problem)
print(solution.y.round(4))
print(solution)
