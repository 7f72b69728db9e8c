"""The command port of Intan's RHX program. The same port can stimulate, so only listed commands pass."""

import re
import time
from typing import NamedTuple

from emgd_drivers.errors import SourceError
from emgd_drivers.network.tcp import Connection, Steps


class WaveformPort(NamedTuple):
    """Two parameters and two commands."""

    status: str
    port: str
    listen: str
    disconnect: str


PORT_3_4 = WaveformPort(
    "tcpwaveformdataoutputconnectionstatus",
    "tcpwaveformdataoutputport",
    "execute connecttcpwaveformdataoutput",
    "execute disconnecttcpwaveformdataoutput",
)
PORT_3_5 = WaveformPort(
    "tcpwaveformdatasocket.status",
    "tcpwaveformdatasocket.port",
    "set tcpwaveformdatasocket.status pending",
    "set tcpwaveformdatasocket.status disconnected",
)
ALLOWED = re.compile(
    r"get [\w.-]+"
    r"|set (runmode (run|stop)|tcpnumberdatablocksperwrite 1|[\w-]+\.tcpdataoutputenabled true)"
    r"|set tcpwaveformdatasocket\.status (pending|disconnected)"
    r"|execute (clearalldataoutputs|(dis)?connecttcpwaveformdataoutput)"
)
ANSWER = "Return: "
# Answers have no terminator, and a command that works has no answer. So each batch ends with this question.
LAST_QUESTION = "get type"
LAST_ANSWER = re.compile(r"Return: Type (Controller\w*(USB\d|StimRecord))\s*$", re.IGNORECASE)
ANSWER_S = 5.0
MAX_ANSWER_CHARACTERS = 1 << 16
MAX_BATCH = 16  # commands; RHX drops a command that is cut between two reads, so a batch fits one packet


class RefusedError(SourceError):
    """RHX answered with an error. The connection is still good."""


def values_in(text: str, count: int) -> list[str] | None:
    """The values of exactly `count` answers that have run together, or None if there is anything else."""
    error, *answers = text.split(ANSWER)
    if error.strip() or len(answers) != count:
        return None
    return [answer.partition(" ")[2].strip() for answer in answers]


class CommandPort:
    def __init__(self, connection: Connection, name: str) -> None:
        self._connection, self._name = connection, name
        self._text = ""
        self._awaiting = False
        self.is_broken = False
        self.controller = ""  # its type, from the last answer

    def ask(self, *commands: str) -> Steps[list[str]]:
        """Send commands of one kind, and return the value that each `get` gave."""
        values: list[str] = []
        for start in range(0, len(commands), MAX_BATCH):
            batch = commands[start : start + MAX_BATCH]
            if self._awaiting:
                yield from self._answer()  # to a batch that was given up on
            self.send(*batch, LAST_QUESTION)
            self._awaiting = True
            text = yield from self._answer()
            found = values_in(text, sum(command.startswith("get ") for command in batch))
            if found is None:
                raise RefusedError(f"{self._name} refused `{batch[0]}`: {text[:200]!r}. Check its window.")
            values += found
        return values

    def send(self, *commands: str) -> None:
        """With no answer awaited. A refusal shows in the answer to the next `ask`."""
        if not all(map(ALLOWED.fullmatch, commands)):
            raise ValueError(f"emgd does not send RHX {commands}")
        try:
            self._connection.send("".join(f"{each};" for each in commands).encode())
        except SourceError:
            self.is_broken = True
            raise

    def get(self, name: str) -> Steps[str]:
        (value,) = yield from self.ask(f"get {name}")
        return value

    def _answer(self) -> Steps[str]:
        deadline = time.monotonic() + ANSWER_S
        while not (last := LAST_ANSWER.search(self._text)):
            if time.monotonic() > deadline or len(self._text) > MAX_ANSWER_CHARACTERS:
                self.is_broken = len(self._text) > MAX_ANSWER_CHARACTERS
                raise SourceError(
                    f"{self._name} does not answer as RHX does. Close any dialog in RHX, and check that this "
                    "is its port for commands (5000), not for waveforms."
                )
            try:
                data = self._connection.receive()
            except SourceError:
                self.is_broken = True
                raise
            self._text += data.decode("latin-1")
            if not data:
                yield
        self.controller = last[1].lower()
        text, self._text, self._awaiting = self._text[: last.start()], "", False
        return text
