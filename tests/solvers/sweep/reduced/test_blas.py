from threadpoolctl import threadpool_limits

from hcvopt.solvers.sweep.reduced.blas import _pools, one_thread


def counts():
    return {pool["num_threads"] for pool in _pools().info()}


def test_the_users_limit_returns_when_the_last_solve_ends():
    with threadpool_limits(2):
        before, first, second = counts(), one_thread(), one_thread()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert counts() <= {1}
        second.__exit__(None, None, None)
        assert counts() == before
