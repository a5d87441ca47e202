import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from astra_wmg.plan.slabs import stack_slabs
from astra_wmg.runtime.cache import Cache, digest
from astra_wmg.runtime.threads import limit_threads, parallel_map


def test_cache_drops_the_least_recently_used():
    cache, built = Cache(250_000), []
    for key in "abacab":
        cache.get(key, lambda key=key: built.append(key) or np.zeros(100_000, np.uint8))
        assert cache.nbytes <= 250_000
    assert "".join(built) == "abcb"


def test_cache_passes_on_a_value_that_is_too_large_and_keeps_few_small_ones():
    cache = Cache(1000)
    for key in range(500):
        cache.get(key, lambda: np.zeros(1, np.uint8))
    assert cache.nbytes == 64
    assert cache.get("large", lambda: np.ones(1000)).sum() == 1000
    assert cache.nbytes == 64


def test_threads_share_one_build_and_other_keys_do_not_wait():
    cache, built = Cache(1000), []
    started, may_end = threading.Event(), threading.Event()

    def build():
        started.set()
        built.append(may_end.wait(30))
        return np.zeros(1)

    with ThreadPoolExecutor(4) as pool:
        asked = [pool.submit(cache.get, "slow", build) for _ in range(4)]
        started.wait(30)
        cache.get("other", lambda: np.ones(1))
        may_end.set()
    assert built == [True] and len({id(each.result()) for each in asked}) == 1


def test_a_failed_build_can_be_tried_again():
    cache = Cache(10**6)
    with pytest.raises(ZeroDivisionError):
        cache.get("key", lambda: 1 / 0)
    assert cache.get("key", lambda: np.ones(3)).sum() == 3


def test_keys_follow_content():
    array = np.arange(6.0)
    assert digest(array) == digest(np.repeat(array, 2)[::2])
    assert len({digest(a) for a in (array, array.reshape(2, 3), array.view(int), array + 1)}) == 4


def test_nested_maps_from_many_threads_keep_order():
    def table(_):
        return parallel_map(lambda a: parallel_map(lambda b: a * b, range(9)), range(9))

    with ThreadPoolExecutor(8) as pool:
        assert all(
            result == np.outer(range(9), range(9)).tolist() for result in pool.map(table, range(40))
        )


def test_thread_limit_and_errors():
    with limit_threads(1):
        assert set(parallel_map(lambda _: threading.get_ident(), range(50))) == {
            threading.get_ident()
        }
    with pytest.raises(ZeroDivisionError):
        parallel_map(lambda n: 1 / (n - 30), range(50))


@given(st.integers(1, 400), st.booleans(), st.integers(1, 100))
def test_slabs_cover_each_slice_once(slices, coupled, fitting):
    slabs = stack_slabs(slices, coupled, fitting)
    assert [i for slab in slabs for i in range(slices)[slab.solved][slab.inner]] == list(
        range(slices)
    )
    assert max(slab.solved.stop - slab.solved.start for slab in slabs) <= fitting
