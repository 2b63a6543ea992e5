"""The library's messages name flags on the command line, and leave a user's text alone."""

import pytest

from levelcross.cli.wording import for_command_line


@pytest.mark.parametrize(
    ("message", "printed"),
    [
        ("Give missing='skip' or 'zero' (--missing).", "Give --missing 'skip' or 'zero'."),
        ("Give time_unit='d' (--time-unit d) if so", "Give --time-unit d if so"),
        ("Give dayfirst=True or False (--dayfirst or --monthfirst)", "Give --dayfirst or --monthfirst"),
        ("give work_each= (--work), or delimiter= (--delimiter).", "give --work NUMBER, or --delimiter."),
        ('use arrivals="auto" (--fit auto)', "use --fit auto"),
        ("give servers=1 or vacation=None", "give --servers 1 or no --vacation"),
        ("lower the load below 1, or use sample_path", "lower the load below 1"),
        ("the cell 'rtol=1 (--x) solve()' is wrong", "the cell 'rtol=1 (--x) solve()' is wrong"),
    ],
)
def test_a_remedy_names_its_flag(message, printed):
    assert for_command_line(message) == printed
