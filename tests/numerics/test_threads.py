import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mfbo.numerics.threads import array_work


def numpys_threads():
    return {library["num_threads"] for library in threadpool_info() if "numpy" in library["filepath"]}


@pytest.mark.skipif(not numpys_threads(), reason="This NumPy brings no BLAS of its own.")
def test_the_limit_lasts_until_the_last_of_two_overlapping_blocks_has_ended():
    first, second = array_work(), array_work()
    with threadpool_limits(2, "blas"), np.errstate():
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert numpys_threads() == {1}
        second.__exit__(None, None, None)
        assert numpys_threads() == {2}
