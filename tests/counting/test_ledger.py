from common import trials
from hypothesis import given
from hypothesis import strategies as st

from nprs_bluesky.counting.ledger import Ledger


@trials(200)
@given(st.lists(st.integers(-1, 20)), st.integers(0, 25))
def test_the_ledger_agrees_with_a_set(numbers, expected):
    ledger, seen = Ledger(), set()
    for number in numbers:
        assert ledger.admit(number) == (number >= 0 and number not in seen)
        seen.add(number)
    ledger.expect(expected)
    missing = set(range(max([expected, *numbers]))) - seen
    assert {number for gap in ledger.gaps for number in range(*gap)} == missing
    assert ledger.missing == len(missing)
