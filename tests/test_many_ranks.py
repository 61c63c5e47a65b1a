"""A few tests again on so many ranks that some have hardly any cells."""

import pytest
from support import assert_marked_tests_pass


@pytest.mark.parametrize("ranks", [5, 8])
def test_on_many_ranks(ranks):
    assert_marked_tests_pass("many_ranks", ranks, stride=1, timeout=540)
