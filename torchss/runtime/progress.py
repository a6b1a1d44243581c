"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BEFORE_BAR = 2.0  # a shorter fit is over before a bar could be read


def ignore_progress(fraction: float) -> None:
    pass


@contextmanager
def progress_bar(enabled: bool | None) -> Iterator[Callable[[float], None]]:
    """One bar for a whole fit. By default it appears only for long fits that a person is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if enabled is None else enabled):
        yield ignore_progress
        return
    from tqdm import tqdm

    layout = "torchss {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=100, bar_format=layout, delay=0 if enabled else _SECONDS_BEFORE_BAR, leave=False) as bar:

        def report(done: float) -> None:
            bar.update(max(int(100 * done) - bar.n, 0))

        yield report
