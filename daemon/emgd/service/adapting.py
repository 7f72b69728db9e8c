"""Renewing the running decoder: cue each movement once, record it from the ring, and adapt."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from emgd.errors import EmgdError
from emgd.events import Cue
from emgd.protocol import Adapt
from emgd.storage.decoder_file import save_decoder
from emgd_drivers.stream.ring import Ring
from emgd_dsp.arrays import Ints
from emgd_dsp.errors import DataError
from emgd_dsp.movement.decoder import Decoder
from emgd_dsp.movement.session import RAMP, REST, KnownUnit, Session, Trial, no_firings
from emgd_dsp.movement.unit_features import HISTORY_S

STALL_S = 3.0  # without samples, after which it gives up
STAMP = "-adapted-"


class Outcome(NamedTuple):
    text: str
    decoder: Decoder | None = None  # None if the old one stays
    path: Path | None = None  # None if the new one could not be saved


class Adaptation:
    """Call `poll` often. It never waits: the cues follow the source's counter, and a thread trains."""

    def __init__(
        self,
        request: Adapt,
        decoder: Decoder,
        path: Path,
        ring: Ring,
        show: Callable[[Cue], None],
        units: Callable[[], Sequence[KnownUnit]],
    ) -> None:
        self._decoder, self._path, self._ring, self._show, self._units = decoder, path, ring, show, units
        self._firings = [no_firings()]
        self._trials: list[Trial] = []
        self._script = self._cue_all(request)
        self._until = 0  # the sample at which the present cue ends
        self._head, self._moved_at = ring.head, time.monotonic()
        self._training: Future[Outcome] | None = None

    def add_firings(self, rows: Ints) -> None:
        if not self._training:
            self._firings.append(rows)

    def poll(self, now: float) -> Outcome | None:
        if self._training:
            return self._training.result() if self._training.done() else None
        if self._ring.head != self._head:
            self._head, self._moved_at = self._ring.head, now
        elif now > self._moved_at + STALL_S:
            return Outcome(
                "The signal stopped, so the decoder is as it was. Check the source, and try again."
            )
        if self._head >= self._until:
            self._until = next(self._script, 0)
            if not self._until:
                pool = ThreadPoolExecutor(1)
                self._training = pool.submit(self._train, tuple(self._units()))
                pool.shutdown(wait=False)
        return None

    def _cue_all(self, request: Adapt) -> Iterator[int]:
        """Show each cue, and yield the sample at which it ends."""
        movements, rate_hz = self._decoder.movements, self._decoder.extractor.rate_hz
        contraction, pause = round(request.contract_s * rate_hz), round(request.rest_s * rate_hz)

        def cue(phase: str, step: int, text: str, duration_s: float, movement: str = REST) -> None:
            following = movements[step] if step < len(movements) and movement == REST else None
            level = (0.0, 0.0) if movement == REST else RAMP
            self._show(
                Cue(
                    "adapt",
                    phase,
                    movement,
                    following,
                    duration_s,
                    level,
                    None,
                    step,
                    len(movements),
                    text,
                    self._head,
                )
            )

        cue("prepare", 0, "Relax", request.rest_s)
        yield self._head + pause
        for step, movement in enumerate(movements, 1):
            start, stop = self._head, self._head + contraction + pause
            cue("contract", step, f"{movement}, from gently to firmly", request.contract_s, movement)
            yield start + contraction
            cue("rest", step, "Relax", request.rest_s)
            yield stop
            firings = np.concatenate(self._firings)
            self._firings = [firings := firings[firings[:, 0] >= start - HISTORY_S * rate_hz]]
            samples = self._ring.read(start, stop)
            self._trials.append(Trial(movement, 1, samples, contraction, firings - (start, 0, 0)))
        cue("rest", len(movements), "Relax, while the decoder is renewed", STALL_S)

    def _train(self, units: tuple[KnownUnit, ...]) -> Outcome:
        from emgd_dsp.movement.adaptation import adapt  # it loads scikit-learn

        old = self._decoder
        session = Session(
            old.extractor.rate_hz,
            old.labels,
            old.movements,
            tuple(self._trials),
            old.extractor.groups,
            units=units,
        )
        try:
            decoder, warnings = adapt(old, session.with_only([unit.id for unit in units]))
        except DataError as error:
            return Outcome(f"The old decoder stays: {error}.")
        notes = "".join(f" Warning: {warning}." for warning in warnings)
        name = (
            f"{self._path.stem.partition(STAMP)[0]}{STAMP}{datetime.now():%Y%m%d-%H%M%S}{self._path.suffix}"
        )
        try:
            save_decoder(path := self._path.with_name(name), decoder)
        except EmgdError as error:
            return Outcome(f"The decoder is renewed until the daemon stops. {error}{notes}", decoder)
        return Outcome(f"The decoder is renewed, and saved as {name}.{notes}", decoder, path)
