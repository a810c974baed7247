"""Which planes a busy rank hands to an idle one."""

import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from casa_hyperairi.engine.priors.learned.lending import plan_loans

SIDES = st.integers(0, 60)


def loads(shapes, loans):
    totals = [sum(map(math.prod, pages)) for pages in shapes]
    for loan in loans:
        totals[loan.owner] -= math.prod(loan.shape)
        totals[loan.helper] += math.prod(loan.shape)
    return totals


def test_a_line_in_the_middle_of_the_band_is_shared_by_all():
    shapes = [[(0, 0)] * 12, [(40, 40)] * 12, [(0, 0)] * 12]
    assert loads(shapes, plan_loans(shapes, [1, 1, 1])) == [4 * 1600] * 3


def test_an_even_band_lends_nothing():
    assert plan_loans([[(40, 40)] * 9, [(40, 40)] * 8, [(48, 40)] * 8], [1, 1, 1]) == []


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.lists(st.tuples(SIDES, SIDES), max_size=6), st.integers(1, 3)),
                min_size=1, max_size=5))  # fmt: skip
def test_loans_lighten_the_busiest_rank_and_go_one_way(ranks):
    shapes, threads = zip(*ranks, strict=True)
    loans = plan_loans(shapes, threads)
    assert len({(loan.owner, loan.plane) for loan in loans}) == len(loans)
    assert not {loan.owner for loan in loans} & {loan.helper for loan in loans}
    before, after = (np.divide(loads(shapes, some), threads).max() for some in ([], loans))
    assert after < before if loans else after == before
