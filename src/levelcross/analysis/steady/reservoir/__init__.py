"""Constant gaps, with work that may follow a hidden chain: the reservoirs of Moran (1954) and Lloyd (1963)."""
