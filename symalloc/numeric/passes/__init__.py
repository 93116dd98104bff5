"""The loops over rows: prices in, sums out.

A pass is one loop over the rows of a block, which are the users or the classes that share a shape. Users are sorted
by class, and a segment is a stretch of them in one class, so a pass returns one record of sums for each segment.

A kernel is the function that makes a pass. It is written for one row and without branches, so that it runs both on
NumPy columns and as vectorised machine code (see `runtime/lanes.py`). Its first arguments are a shape's generated
formulas. Here `row` is one row's numbers, and `ends` its bounds and trusted range (see `points.Ends`):

    value(y, *row)                         the function
    slopes(y, *row)                        its first and second derivative
    errors(y, *row)                        the error bounds of its value and slope, in units of EPS, and a number
                                           that is zero where it is affine
    inverse(price, *row)                   the amount at which the slope is `price`, and its derivative in `price`
    usage(y, *row)                         a user's own use of the capacity, and its slope
    around(y, rising, ends, row)           the piece around an amount (see `kinks.py`)
    enter(price, tie_price, ends, row)     the start of the piece that holds the best response, and the nearest steps

A formula that does not apply is None. Numba resolves a test for that when it compiles, so it is no branch.

A step is a row, or a piece of one, whose slope is constant. Its best response jumps from one end to the other as the
price passes that slope. A sensitivity is the speed at which an amount falls as its price rises, 1/|curvature|.
"""
