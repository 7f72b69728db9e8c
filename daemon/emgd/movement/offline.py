"""Running a decoder over a recording, window for window as the daemon does."""

from collections.abc import Iterator

from emgd_drivers.files import Recording
from emgd_dsp.movement.control import Command, Controller
from emgd_dsp.movement.decoder import Decoder
from emgd_dsp.movement.session import no_firings
from emgd_dsp.movement.settings import ControlSettings
from emgd_dsp.movement.windows import Window, step_length, window_length

WINDOWS_A_READ = 100


def decode(
    decoder: Decoder, recording: Recording, settings: ControlSettings
) -> Iterator[tuple[int, Command]]:
    """Each window's end, and its command."""
    length, step = window_length(decoder.extractor.rate_hz), step_length(decoder.extractor.rate_hz)
    controller = Controller(decoder, settings, recording.info.rail_uv)
    ends = range(-(-length // step) * step, recording.length + 1, step)
    for k in range(0, len(ends), WINDOWS_A_READ):
        some = ends[k : k + WINDOWS_A_READ]
        samples = recording.read(some[0] - length, some[-1])
        for end in some:
            at = end - some[0]
            yield end, controller.step(Window(samples[at : at + length], end, no_firings()))
