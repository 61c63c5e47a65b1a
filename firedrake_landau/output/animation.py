"""A run as a film. Rank 0 keeps the frames until the run ends, so that all can share one scale."""

from pathlib import Path

import numpy as np

from ..errors import InputError
from ..support.arguments import as_number
from ..support.parallel import failing_together
from .callbacks import Callback, FilePath, Running, Times
from .plotting import Layer, draw, layers_of, new_figure, panels_for

_WRITERS = {".gif": "pillow", ".mp4": "ffmpeg"}


class WriteAnimation(Callback):
    """Draw the densities into a film as ``plot_density`` does, on the schedule and when a run ends.

    A further run with the same callback extends the film.

    Parameters
    ----------
    path
        A ``.gif`` file, or an ``.mp4`` file, which needs the program ffmpeg.
    every, times
        The schedule, as for ``Callback``.
    fps
        Frames a second.
    log
        Whether the density's scale is logarithmic.

    Examples
    --------
    >>> stepper.run(1.0, callbacks=[WriteAnimation("rho.gif", every=0.02)])
    """

    is_series = True

    def __init__(
        self,
        path: FilePath,
        *,
        every: float | None = None,
        times: Times = None,
        fps: float | None = 10,
        log: bool = False,
    ) -> None:
        from matplotlib.animation import writers

        super().__init__(self.finish, every=every, times=times)
        self._path, self._log, fps = Path(path), log, as_number(fps, "fps", 10)
        if (writer := _WRITERS.get(self._path.suffix.lower())) is None or not fps > 0:
            raise InputError(f"An animation must be named *.gif or *.mp4, not {path}, and fps be positive.")
        if not writers.is_available(writer):
            raise InputError(f"Writing {path} needs {writer}, which is not installed. A GIF needs nothing more.")
        self._writer = writers[writer](fps=fps)
        self._frames: dict[float, list[Layer]] = {}

    def finish(self, stepper: Running) -> None:
        layers = layers_of(stepper.densities)
        earlier = next(reversed(self._frames.values()), layers)
        if layers:
            # While the mesh stays, one copy of its cells serves all frames.
            self._frames[float(stepper.t)] = [
                new._replace(outlines=old.outlines) if np.array_equal(old.outlines, new.outlines) else new
                for old, new in zip(earlier, layers)
            ]

    def close(self, stepper: Running) -> None:
        with failing_together(stepper.comm):
            if self._frames:
                self._write()

    def _write(self) -> None:
        frames = list(self._frames.values())
        ranges = np.array([[(layer.values.min(), layer.values.max()) for layer in layers] for layers in frames])
        limits = list(zip(ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)))
        figure = new_figure()
        panels_for(frames[0], figure)  # The writer takes the size at the start.
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._writer.saving(figure, self._path, dpi=100):
            for t, layers in self._frames.items():
                figure.clear()
                draw(panels_for(layers, figure), layers, f"t = {t:.4g}", self._log, {}, limits)
                self._writer.grab_frame()
