"""The first fit of `many`, for 1,000 traits. It takes a few minutes."""

from tests.benchmarks.many import against_eigh


def run():
    yield from against_eigh(4000, 1000, 30, 6)
