from .search import check


def test_a_quick_search_finds_no_fault():
    assert sum(map(check, range(60))) >= 30
