"""The control endpoint's requests and replies.

A request is one msgpack map with a `command`. No request names a file: a client cannot choose
where the daemon writes.
"""

from typing import Annotated, Any, get_args

import msgspec

from emgd.errors import EmgdError
from emgd.events import VERSION, Cue

MAX_REQUEST_BYTES = 16_384
MAX_NAME_CHARACTERS = 80
MAX_MARK_CHARACTERS = 1_000

Id = Annotated[int, msgspec.Meta(ge=1, le=2**31 - 1)]


class Request(
    msgspec.Struct,
    tag_field="command",
    forbid_unknown_fields=True,
    omit_defaults=True,
    kw_only=True,
    frozen=True,
):
    run: str | None = None  # that it was made on; after a restart the same id may be another unit's


class GetStatus(Request, tag="status", frozen=True):
    pass


class GetUnits(Request, tag="units", frozen=True):
    pass


class Relearn(Request, tag="relearn", frozen=True):
    group: Id | None = None


class Rename(Request, tag="rename", frozen=True):
    unit: Id
    name: Annotated[str, msgspec.Meta(max_length=MAX_NAME_CHARACTERS)]


class Merge(Request, tag="merge", frozen=True):
    unit: Id
    other: Id


class Split(Request, tag="split", frozen=True):
    unit: Id


class Drop(Request, tag="drop", frozen=True):
    unit: Id


class Hold(Request, tag="hold", frozen=True):
    """The whole set: those that are not named are released."""

    units: tuple[Id, ...]


class StartRecording(Request, tag="record_start", frozen=True):
    pass


class StopRecording(Request, tag="record_stop", frozen=True):
    pass


class SetMark(Request, tag="mark", frozen=True):
    text: Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_MARK_CHARACTERS)]


class SaveBank(Request, tag="save_bank", frozen=True):
    pass


class ShowCue(Request, tag="cue", frozen=True):
    cue: Cue
    owner: str = ""  # tells two programs with the same task apart


class Adapt(Request, tag="adapt", frozen=True):
    """Both together must fit in the daemon's ring buffer."""

    contract_s: Annotated[float, msgspec.Meta(ge=1, le=5)] = 3.0
    rest_s: Annotated[float, msgspec.Meta(ge=1, le=5)] = 3.0


class Revert(Request, tag="revert", frozen=True):
    pass


class SetBaseline(Request, tag="baseline", frozen=True):
    """Without `activity_uv`, the channel's baseline is cleared."""

    channel: Id
    activity_uv: Annotated[float, msgspec.Meta(gt=0, le=1e6)] | None = None
    resting: bool = False
    factor: Annotated[float, msgspec.Meta(gt=1, le=1000)] = 2.0


AnyRequest = (
    GetStatus
    | GetUnits
    | Relearn
    | Rename
    | Merge
    | Split
    | Drop
    | Hold
    | StartRecording
    | StopRecording
    | SetMark
    | SetBaseline
    | SaveBank
    | ShowCue
    | Adapt
    | Revert
)
COMMANDS = tuple(kind.__struct_config__.tag for kind in get_args(AnyRequest))


class Reply(msgspec.Struct):
    ok: bool
    result: Any = None
    error: str | None = None
    v: int = VERSION


_requests: msgspec.msgpack.Decoder[Request] = msgspec.msgpack.Decoder(AnyRequest)


def decode_request(body: bytes) -> Request:
    if len(body) > MAX_REQUEST_BYTES:
        raise EmgdError(f"The request has {len(body)} bytes. Send at most {MAX_REQUEST_BYTES}.")
    try:
        return _requests.decode(body)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise EmgdError(
            f"The request is not understood ({error}). "
            f"Send a msgpack map whose `command` is one of: {', '.join(COMMANDS)}."
        ) from None
