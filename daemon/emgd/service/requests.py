"""What each control request does."""

from typing import TYPE_CHECKING, Any

from emgd import protocol
from emgd.errors import EmgdError
from emgd.events import VERSION, Mark
from emgd.service.control import LATER
from emgd.service.messages import Command

if TYPE_CHECKING:
    from emgd.service.daemon import Daemon


def handle(daemon: "Daemon", request: protocol.Request, ticket: int) -> Any:
    match request:
        case protocol.GetStatus():
            status = daemon.status()
            daemon.publisher.stamp(status)
            return status
        case protocol.GetUnits():
            return daemon.units.listing()
        case protocol.StartRecording():
            result = daemon.recorder.start()
            daemon.units.repeat_all()  # so that each log names its units
            return result
        case protocol.StopRecording():
            return daemon.recorder.stop()
        case protocol.SetMark(text):
            daemon.publisher.send(Mark(text, daemon.sample, daemon.time_s))
            return {"sample": daemon.sample}
        case protocol.ShowCue(cue):
            cue.v, cue.sample = VERSION, daemon.sample
            daemon.publisher.send(cue)
            return {"sample": cue.sample}
    _check(daemon, request)
    if daemon.learner is None or not daemon.learner.send(Command(ticket, request)):
        raise EmgdError("The learner is being restarted. Try again in a few seconds.")
    if isinstance(request, protocol.Rename):
        daemon.units.rename(request.unit, request.name)
        return None
    return LATER


def _check(daemon: "Daemon", request: protocol.Request) -> None:
    """Refuse at once what the learner could not do."""
    if daemon.hot_path is None:
        raise EmgdError("There are no units before the source has opened. Wait for the state `running`.")
    if daemon.hot_path.decomposer is None:
        raise EmgdError("Decomposition is off, so there are no units. It needs a source of at least 4 kHz.")
    match request:
        case protocol.Relearn(group) if group is not None and group > len(daemon.groups):
            raise EmgdError(f"There is no group {group}. Give one from 1 to {len(daemon.groups)}.")
        case protocol.SaveBank() if daemon.config.bank is None:
            raise EmgdError("The daemon has no file for its bank. Start it with --bank FILE.")
        case protocol.Rename(unit) | protocol.Split(unit) | protocol.Drop(unit):
            daemon.units.require(unit)
        case protocol.Merge(unit, other):
            daemon.units.require(unit, other)
            if unit == other:
                raise EmgdError(f"Unit {unit} cannot be merged with itself. Name two units.")
            if daemon.units.current[unit].group != daemon.units.current[other].group:
                raise EmgdError(f"Units {unit} and {other} are in different groups. Name two of one group.")
