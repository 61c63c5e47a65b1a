"""The progress bar of a run."""

import math
import os
import sys

from tqdm import tqdm

_LOG_INTERVAL = 600  # Seconds. A log gets a line or two, not one for each refresh.


def progress_bar(start: float, until: float, is_wanted: bool | None, is_root: bool) -> tqdm:
    # Under mpiexec a rank's standard error is a pipe even when the user is at a terminal.
    is_terminal = sys.stderr.isatty() or ("OMPI_COMM_WORLD_SIZE" in os.environ and _launcher_has_terminal())
    return tqdm(
        total=until - start if math.isfinite(until) else None,
        disable=not is_root or not (is_terminal if is_wanted is None else is_wanted),
        mininterval=0.2 if is_terminal else _LOG_INTERVAL,
        maxinterval=10 if is_terminal else _LOG_INTERVAL,
        miniters=0,
        bar_format=("{l_bar}{bar}| {elapsed}<{remaining}" if math.isfinite(until) else "{elapsed}") + "{postfix}",
    )


def _launcher_has_terminal() -> bool:
    return os.path.realpath(f"/proc/{os.getppid()}/fd/2").startswith(("/dev/pts/", "/dev/tty"))


def show_progress(bar: tqdm, t: float, done: float) -> None:
    bar.set_postfix_str(f"t = {t:.6g}", refresh=False)
    bar.update(done - bar.n)
