"""A quick share of the search for errors that are larger than stated. `make search` runs many more seeds."""

import pytest
from honesty import ROUTES, WORST_FACTOR, Record, add_route


def test_every_route_is_covered():
    assert {"poisson", "gm1", "renewal", "markov", "passage", "periods", "transient", "levy", "servers"} <= set(ROUTES)


@pytest.mark.parametrize("route", ROUTES)
def test_errors_are_no_larger_than_stated(route):
    record = add_route(Record(), route, range(6))
    assert record.values >= 20 and len(record.exceeded) <= 1 and record.worst < WORST_FACTOR, record
