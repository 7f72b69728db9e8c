"""What each control request does."""

from typing import TYPE_CHECKING, Any

from emgd import protocol
from emgd.errors import EmgdError
from emgd.events import VERSION, Baseline, Mark, Status
from emgd.service.bank_store import BankStore
from emgd.service.control import LATER
from emgd.service.cueing import Cueing
from emgd.service.messages import Command
from emgd.service.publisher import Publisher
from emgd.service.status import State

if TYPE_CHECKING:
    from emgd.service.decoding import LiveDecoder


class Requests:
    def __init__(self, state: State, publisher: Publisher, bank: BankStore) -> None:
        self.state, self.publisher, self.bank, self.cueing = state, publisher, bank, Cueing()
        self.units, self.recorder = state.units, state.recorder
        self.learner, self.decoder = state.learner, state.decoder

    def handle(self, request: protocol.Request, ticket: int) -> Any:
        if request.run not in (None, self.publisher.run):
            raise EmgdError(
                "The daemon has been restarted since, so nothing was done. Look at it again, and repeat."
            )
        status = self.state.status()
        match request:
            case protocol.GetStatus():
                self.publisher.stamp(status)
                return status
            case protocol.GetUnits():
                return self.units.listing()
            case protocol.StartRecording():
                result = self.recorder.start()
                self.units.repeat_all()  # so that each log names its units
                return result
            case protocol.StopRecording():
                return self.recorder.stop()
            case protocol.SetMark(text):
                time_s = status.sample / status.rate_hz if status.rate_hz else 0.0
                self.publisher.send(Mark(text, status.sample, time_s))
                return {"sample": status.sample}
            case protocol.SetBaseline():
                return self._set_baseline(request, len(status.labels))
            case protocol.Adapt():
                return self._idle_decoder().adapt(request)
            case protocol.Revert():
                return self._idle_decoder().revert()
            case protocol.ShowCue(cue, owner):
                if self.decoder:
                    self.decoder.check_free()
                self.cueing.take(cue, owner)
                cue.v, cue.sample = VERSION, status.sample
                self.publisher.send(cue)
                return {"sample": cue.sample}
        self._check(request, status)
        if isinstance(request, protocol.Hold):
            self.units.hold(request.units)
            # A learner that is down is told as it starts.
            self.learner.send(Command(ticket, request), essential=True)
            return None
        if not self.learner.send(Command(ticket, request)):
            raise EmgdError("The learner is being restarted. Try again in a few seconds.")
        if isinstance(request, protocol.Rename):
            self.units.rename(request.unit, request.name)
            return None
        return LATER

    def _set_baseline(self, request: protocol.SetBaseline, channels: int) -> None:
        channel = request.channel
        if channel > channels:
            raise EmgdError(f"There is no channel {channel}. The source has {channels} so far.")
        if request.activity_uv is None:
            self.state.baselines.pop(channel, None)
        else:
            baseline = Baseline(channel, request.activity_uv, request.resting, request.factor)
            self.state.baselines[channel] = baseline

    def _idle_decoder(self) -> "LiveDecoder":
        if not self.decoder:
            raise EmgdError("The daemon has no decoder. Start it with `emgd run SOURCE --decoder FILE`.")
        self.decoder.check_free()
        self.cueing.check_free()
        return self.decoder

    def _check(self, request: protocol.Request, status: Status) -> None:
        """Refuse at once what the learner could not do."""
        if not status.groups:
            raise EmgdError("There are no units before the source has opened. Wait for the state `running`.")
        if not status.decomposing:
            raise EmgdError(
                "Decomposition is off, so there are no units. It needs a source of at least 4 kHz."
            )
        match request:
            case protocol.Relearn(group) if group is not None and group > len(status.groups):
                raise EmgdError(f"There is no group {group}. Give one from 1 to {len(status.groups)}.")
            case protocol.SaveBank():
                self.bank.check_saved()
            case protocol.Relearn(group):
                units = self.units.current.values()
                self.units.require_free(each.unit for each in units if group in (None, each.group))
            case protocol.Hold(held):
                self.units.require(*sorted(set(held) - self.units.held))  # one that is lost may stay held
            case protocol.Rename(unit):
                self.units.require(unit)
            case protocol.Split(unit) | protocol.Drop(unit):
                self.units.require(unit)
                self.units.require_free([unit])
            case protocol.Merge(unit, other):
                self.units.require(unit, other)
                self.units.require_free([unit, other])
                if unit == other:
                    raise EmgdError(f"Unit {unit} cannot be merged with itself. Name two units.")
                if self.units.current[unit].group != self.units.current[other].group:
                    raise EmgdError(
                        f"Units {unit} and {other} are in different groups. Name two of one group."
                    )
