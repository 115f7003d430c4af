"""The limit on BLAS's threads is lifted again, in whatever order its users end."""

from threadpoolctl import threadpool_limits

from jaxpop.bifurcation.numerics import blas


def counts():
    return {each["num_threads"] for each in blas._libraries().select(user_api="blas").info()}


def test_the_last_user_restores_the_threads():
    with threadpool_limits(2, "blas"):
        before, first, second = counts(), blas.on_one_thread(), blas.on_one_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        during = counts()
        second.__exit__(None, None, None)
        assert during <= {1}
        assert counts() == before
