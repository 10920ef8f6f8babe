import pytest

from ..search import check

HARD_SEEDS = [201, 231, 270, 276, 345, 447, 633, 657, 866, 1103, 1314, 1391, 2047, 2591]
REFUSED = {
    "the field has no such derivative": [4, 657, 1103, 10013],
    "float32 cannot resolve the domain": [5, 10],
    "disagreeing corners on a periodic axis": [22],
    "rounding would break it": [201, 276, 1314, 1391],
    "quadrature": [866, 2591],
    "named weights cannot hold a flux there": [10003, 10006, 10009, 10010],
}


@pytest.mark.parametrize("seed", [*range(24), *HARD_SEEDS, *range(10_000, 10_015)])
@pytest.mark.quick_cases(5)
def test_a_case_is_exact_or_refused_for_its_known_cause(seed):
    assert check(seed) == next((cause for cause, seeds in REFUSED.items() if seed in seeds), "exact")
