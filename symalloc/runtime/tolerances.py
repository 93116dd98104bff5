"""Every limit and tolerance of the engine. All tolerances are relative, so that units never change an answer."""

from __future__ import annotations

EPS = 2.0**-52  # one rounding: the relative spacing of floats
SMALLEST = 2.0**-1074  # the least positive float
TINY = 2.0**-1022  # below this a float starts to lose digits
LARGEST = (2.0 - EPS) * 2.0**1023

FAR = 1e100  # stands in for an infinite bound, so that sums never meet inf - inf
HUGE = 1e90  # an amount past this came from FAR
NEGLIGIBLE_AMOUNT = EPS**4  # zero has no neighbours by rounding, so an amount this small stands in for them
STEEP = 1e300  # stands in for an infinite slope or price
MOST_SENSITIVITY = 1e290  # stands in for an infinite sensitivity of an amount to its price, and leaves room to sum many

ZERO_GAP = 1e-100  # the gap that is allowed where every term of the objective is exactly zero

# A few roundings. Slopes this close are tied, and sums this close are equal.
ROUNDING = 4 * EPS
# What the certificate takes for a tie. It must cover the ROUNDING of each price and slope that meet in one.
TIE = 4 * ROUNDING
# A class is solved when demand and supply agree to this. One Newton step from 1e-7 gets there, in spite of long sums.
BALANCE = 128 * EPS
# The capacity is met when the use is this close. It must cover the BALANCE left in each class.
FIT = 4 * BALANCE
# An amount is settled when what is left of its error would move its price by less than this.
SETTLED = 1e-12
# Newton's method squares its error, so a step this small is the last.
LAST_STEP = 1e-9
# How near a slope must be to its price before such a step is believed: beside a cusp every step is small.
NEAR = 1e-6
# What a rough solve aims at when it only proposes a start. A sample is no more accurate than this.
ROUGH = 3e-3
# The interface's promise for class bounds and the capacity, of the magnitudes summed in them.
FEASIBLE = 1e-9


# Values or slopes that meet at a kink are equal if they agree to this, so constants of a dozen digits still join.
CONTINUITY = 1e-11
CROSSING = 1e-9  # how far, relatively, a kink that is searched for may lie from the true one
