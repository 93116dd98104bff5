"""The parts of BB. `tree.py` gives the algorithm, and says which file does each step."""
