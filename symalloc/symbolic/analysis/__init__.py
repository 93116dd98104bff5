"""The analysis of formulas: from a parsed shape to the formulas that run and the claims that the data must meet.

``derive.py`` is the place to start. It lowers sums (`vectors`) and switches (`pieces`, `crossings`) to smooth branches.
For each branch it takes derivatives (`calculus`), states claims (`claims`, `curvature`), inverts the slope
(`inverses`), and makes the formulas numerically stable (`stable`, `series`). ``selection.py`` then picks the method.
"""
