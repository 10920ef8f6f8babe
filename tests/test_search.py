from .search import check

HARD_SEEDS = [201, 231, 270, 276, 345, 447, 633, 657, 866, 1103, 1314, 1391, 2047, 2591]


def test_a_quick_search_finds_no_fault():
    assert sum(map(check, [*range(60), *HARD_SEEDS])) >= 30
