"""Functions of array columns, for SymPy expressions. In a string they have the same names."""

from symalloc.symbolic.model.aggregates import interp, mean, sum

__all__ = ["interp", "mean", "sum"]
