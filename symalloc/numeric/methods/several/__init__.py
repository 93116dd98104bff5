"""BS under several capacities: the proximal point method, with Newton's method on the dual of each round.

Read `proximal.py` first, then `newton.py` and `dual.py`. `users.py` and `responses.py` hold the passes over the users,
`scaling.py` guesses the problem's magnitudes, and `recession.py` decides whether an optimum exists.
"""
