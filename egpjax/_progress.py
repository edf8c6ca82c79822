"""A progress bar, shown by default only on a terminal, and only if tqdm is installed."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    label: str, total: int | None, show: bool | None
) -> Iterator[Callable[[int], object]]:
    """Yields a function to call with the work just done. With `show=None` the bar appears after
    two seconds, where it can; with True, tqdm is required."""
    watched = sys.stderr is not None and sys.stderr.isatty()
    if not (watched if show is None else show):
        yield _ignore
        return
    try:
        from tqdm import tqdm
    except ImportError:
        if show:
            raise missing_extra("A progress bar", "progress") from None
        yield _ignore
        return
    with tqdm(desc=label, total=total, delay=0 if show else 2, leave=False) as bar:
        yield bar.update


def missing_extra(feature: str, extra: str) -> ImportError:
    return ImportError(
        f"{feature} needs the {extra} extra. In the egpjax folder, run: pip install '.[{extra}]'"
    )


def _ignore(_: int) -> None:
    pass
