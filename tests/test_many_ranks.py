"""The marked tests again on three ranks, and a few on so many that some have hardly any cells."""

import pytest
from support import assert_marked_tests_pass


@pytest.mark.timeout(1260)
def test_on_three_ranks():
    assert_marked_tests_pass("mpi", ranks=3, stride=-6, timeout=1200)


@pytest.mark.parametrize("ranks", [5, 8])
def test_on_many_ranks(ranks):
    assert_marked_tests_pass("many_ranks", ranks, stride=1, timeout=540)
