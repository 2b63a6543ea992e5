"""The limits of 64-bit floats, for every error estimate and tail that depends on them."""

#: The largest relative error of one rounding. A floor under an error estimate is a stated number of these.
UNIT_ROUNDOFF = 2.0**-53
#: The smallest float is exp(-745). What lies this many e-folds below a total adds nothing that a float can hold, even
#: when it is summed over 1e15 lengths.
UNDERFLOW = 780.0
#: A value below this is close enough to underflow that it, or a product with it, may have lost digits.
TINY = 1e-300
#: One minus a share up to this costs at most a digit. The complement of a larger one is summed by itself.
MOST_SUBTRACTED = 0.9
