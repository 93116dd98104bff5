"""Share the seats of a parliament among made-up provinces, by three rules. Each rule is a cost over whole seats."""

import symalloc

provinces = {
    "province": ["Coast", "Delta", "Plains", "Lakes", "Hills", "Isles"],
    "people": [4_815_000, 2_342_000, 1_108_000, 862_000, 371_000, 102_000],
}
RULES = {
    "Webster": "y**2/people",  # seat number k costs (2k - 1)/people
    "Jefferson": "y*(y + 1)/people",
    "Huntington-Hill": "people**2/y",
}

print(f"{'':16}", *(f"{name:>7}" for name in provinces["province"]))
for rule, cost in RULES.items():
    problem = symalloc.Problem(cost=cost, users=provinces, lower=1, capacity=65, sense="==", integer=True)
    print(f"{rule:16}", *(f"{seats:7.0f}" for seats in symalloc.solve(problem).y))
