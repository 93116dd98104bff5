"""The price searches, the recovery of an allocation and its certificate. No SymPy."""
