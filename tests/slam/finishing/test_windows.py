from itertools import pairwise

import pytest

from ec3r_jax.slam.finishing.windows import window_spans
from ec3r_jax.slam.mapping.keyframes import Link


def loops(count, reach):
    return [Link(reach + i, i, [], [], None, 1.0) for i in range(count)]


@pytest.mark.parametrize(
    ("keyframes", "links", "has_factors", "longest", "overlap"),
    [
        (128, [], False, 128, None),
        (400, loops(300, 30), False, 64, 16),
        (1000, loops(1, 390), False, 63, 16),
        (1000, loops(300, 600), False, 63, 16),
        (400, loops(1, 390), False, 400, None),
        (1000, loops(2, 200), False, 355, 32),
        (400, [], True, 400, None),
    ],
)
def test_windows_are_short_unless_long_ones_hold_more(
    keyframes, links, has_factors, longest, overlap
):
    spans = window_spans(keyframes, links, has_factors)
    assert spans[0].start == 0 and spans[-1].stop == keyframes
    assert max(map(len, spans)) == longest
    assert {a.stop - b.start for a, b in pairwise(spans)} == ({overlap} if overlap else set())
