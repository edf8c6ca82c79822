"""Work that the command does on a second thread, and the setting that each thread needs."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import copy_context

import jax
import jax.experimental


def in_float64() -> AbstractContextManager[None]:
    """For this thread alone."""
    # Older versions of JAX keep it under experimental.
    return vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"](True)


@contextmanager
def rehearsing(job: Callable[[], object]) -> Iterator[None]:
    """Run `job` meanwhile, for the programs that it compiles, and wait for it at the end.

    XLA compiles without Python's lock, so one thread can trace while the other compiles. The job's
    result is dropped, and so is any error, which the real work will meet and report.
    """

    def rehearse() -> None:
        with in_float64():
            job()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(copy_context().run, rehearse)
        yield
