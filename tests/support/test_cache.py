import gc
import weakref

import torch

from gpytorch_cgrf.support import cache, chunks
from gpytorch_cgrf.support.cache import PointCache


def test_points_with_one_sum_are_told_apart():
    kept, x = PointCache(), torch.tensor([[1.0], [2.0]])
    for rows in (x, x.flip(0), x):
        assert torch.equal(kept("twice", rows, lambda p: 2 * p), 2 * rows)


def test_all_caches_share_one_budget_and_the_least_recently_used_goes_first(monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 5 << 20)
    caches, x, calls = [PointCache() for _ in range(3)], torch.rand(1 << 17, 1), []
    for number in (0, 1, 0, 2, 0, 1):  # each entry takes 2 MB, so two fit
        caches[number]("copy", x, lambda p, number=number: calls.append(number) or p.clone())
    assert calls == [0, 1, 2, 1]


def test_results_go_with_their_owner():
    kept = PointCache()
    result = weakref.ref(kept("copy", torch.ones(2, 1), torch.clone))
    assert result() is not None
    del kept
    gc.collect()
    assert result() is None


def test_chunks_stay_within_the_budget():
    sizes, x = [], torch.rand(2, 1000, 3)
    result = chunks.in_row_chunks(lambda rows: sizes.append(rows.shape[-2]) or rows.sum(-1), x, 3000)
    assert torch.equal(result, x.sum(-1)) and len(sizes) > 1 and max(sizes) * 3000 <= chunks.NUMBERS_AT_ONCE


def test_a_long_run_of_chunks_does_not_fill_the_cache():
    """Each entry pins a part of the heap that is far larger than itself."""

    def entries_after(count):
        kept, x = PointCache(), torch.arange(float(count))[:, None]
        result = chunks.in_row_chunks(
            lambda rows: kept("twice", rows, lambda p: 2 * p[:, 0]), x, chunks.NUMBERS_AT_ONCE
        )
        assert torch.equal(result, 2 * x[:, 0])
        return len(kept.entries)

    assert entries_after(10) == 10 and entries_after(500) == 1
