"""A daemon whose processes are stopped or killed, its board unplugged, or its units edited."""

import os
import signal
import time
from pathlib import Path

import pytest
from support.board import PtyBoard
from support.daemon import Daemon, eventually, until

from emgd import EmgdError
from emgd.events import Firing, Status
from emgd.storage import bank_file
from emgd_dsp.decompose import decompose
from emgd_dsp.settings import DecompositionSettings
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

RATE_HZ = 10_000


@pytest.fixture(scope="module")
def muscle():
    """Its samples, and a bank of at least three units in each of two groups."""
    made = simulate(Scene(RATE_HZ, channels=2, units=4, seed=1), 20)
    banks = decompose(made.read, len(made.samples), RATE_HZ, made.groups, DecompositionSettings()).banks
    assert min(len(bank.published()) for bank in banks) >= 3
    return made.samples, bank_file.SavedBank(RATE_HZ, ((0,), (1,)), 100, tuple(banks))


@pytest.fixture
def own(request, tmp_path, muscle):
    """A daemon and its `board`. It starts from a bank, and both its groups have begun to fire."""
    bank_file.save(tmp_path / "bank.json", muscle[1])
    with (
        PtyBoard(tmp_path / "port", muscle[0], rate_hz=RATE_HZ, step=50) as board,
        Daemon(tmp_path, board.spec, "--bank", "bank.json", **getattr(request, "param", {})) as daemon,
    ):
        daemon.board, client = board, daemon.client(["firing"])
        daemon.wait_running()
        for group in (1, 2):
            until(client, lambda firing, group=group: firing.group == group)
        daemon.close_clients()
        yield daemon


installed = pytest.mark.parametrize("own", [{"installed": True}], indirect=True, ids=["installed"])


def ids(client, group=None):
    return [unit.unit for unit in client.units() if group in (None, unit.group)]


def succeeds(request):
    try:
        request()
    except EmgdError:
        return False
    return True


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True


@installed
def test_firings_go_on_while_the_side_processes_are_restarted(own):
    client = own.client(["firing", "alarm"])
    until(client, lambda event: isinstance(event, Firing))
    known, learner = set(ids(client)), own.child("learner")
    os.kill(learner, signal.SIGSTOP)
    since = client.status().sample
    until(client, lambda event: isinstance(event, Firing) and event.sample > since + 0.3 * RATE_HZ)
    for pid in (learner, own.child("monitor")):
        os.kill(pid, signal.SIGKILL)
    kinds = set()
    until(client, lambda event: kinds.add(getattr(event, "kind", None)) or kinds >= {"learner", "monitor"})
    assert client.status().learner_restarts == 1
    eventually(lambda: succeeds(client.save_bank))
    saved = bank_file.load(own.folder / "bank.json")
    assert len(known & {unit.id for bank in saved.banks for unit in bank.units}) >= len(known) - 1
    assert saved.next_id > max(known)
    assert client.lost == 0


@installed
def test_a_learner_that_does_not_get_to_run_is_an_alarm(own):
    client, learner = own.client(), own.child("learner")
    os.kill(learner, signal.SIGSTOP)
    try:
        (alarm,) = eventually(lambda: [alarm for alarm in client.status().alarms if alarm.kind == "learner"])
    finally:
        os.kill(learner, signal.SIGCONT)
    assert "does not get to run" in alarm.message


def test_a_board_that_is_unplugged_and_reboots_keeps_its_units(own):
    client = own.client(["firing", "status", "alarm"])
    before, known = until(client, lambda event: isinstance(event, Firing)), ids(client)
    own.board.unplug()
    alarm = until(client, lambda event: event.topic == "alarm" and event.kind == "no_data")
    assert alarm.active
    waiting = client.status()
    assert waiting.state == "waiting"
    own.board.restart(0)
    own.board.plug()
    until(client, lambda event: isinstance(event, Status) and event.state == "running")
    after = until(client, lambda event: isinstance(event, Firing) and event.unit in known)
    assert after.sample > before.sample
    assert client.status().lost_samples > waiting.lost_samples


@installed
def test_a_daemon_that_was_held_up_skips_ahead_and_says_so(own):
    client = own.client(["firing", "alarm"])
    until(client, lambda event: isinstance(event, Firing))
    before = client.status()
    own.process.send_signal(signal.SIGSTOP)
    time.sleep(1.2)
    own.process.send_signal(signal.SIGCONT)
    until(client, lambda event: event.topic == "alarm" and event.kind == "skipping")
    after = eventually(
        lambda: (now := client.status()).skipped_samples > before.skipped_samples + RATE_HZ / 2 and now
    )
    assert after.lost_samples == before.lost_samples
    until(client, lambda event: isinstance(event, Firing) and event.sample > after.sample)

    # A new monitor does not take the samples that were skipped before its time for a new fault.
    client, started = own.client(["alarm", "status"]), []
    skipped = until(
        client, lambda e: isinstance(e, Status) and "skipping" not in [alarm.kind for alarm in e.alarms]
    ).skipped_samples
    os.kill(own.child("monitor"), signal.SIGKILL)
    while not (
        (alarm := until(client, lambda event: event.topic == "alarm")).kind == "monitor" and not alarm.active
    ):
        started += [alarm.kind] * alarm.active
    assert "monitor" in started
    assert "skipping" not in started or client.status().skipped_samples > skipped


@installed
def test_units_and_names_survive_a_restart_and_nothing_survives_a_kill(own):
    client = own.client(["firing"])
    known = ids(client)
    client.rename(known[0], "Bízeps <1>")
    old_run = client.status().run
    assert own.stop(signal.SIGINT) == 0
    saved = bank_file.load(own.folder / "bank.json")
    own.start()
    first = until(client, lambda firing: firing.run != old_run)
    assert first.unit < saved.next_id
    names = {unit.unit: unit.name for unit in client.units()}
    assert first.unit in names and names[known[0]] == "Bízeps <1>"

    with pytest.raises(EmgdError, match="restarted since"):
        client.drop(known[0], run=old_run)
    client.rename(known[0], "seen again", run=first.run)
    assert {unit.unit: unit.name for unit in client.units()}[known[0]] == "seen again"

    children = own.children()
    assert len(children) == 2
    own.kill()
    eventually(lambda: all(map(has_ended, children)))


def test_live_edits(own):
    client = own.client(["unit"])
    # A unit that was loaded from a bank has no firings to sort until it has been through a round.
    until(client, lambda unit: (unit.group, unit.change) == (1, "changed"))
    (older, newer, third, *_), others = ids(client, 1), ids(client, 2)
    with pytest.raises(EmgdError, match="different groups"):
        client.merge(older, others[0])
    with pytest.raises(EmgdError, match="with itself"):
        client.merge(older, older)

    client.rename(third, "large")
    assert until(client, lambda unit: unit.change == "renamed").name == "large"
    client.drop(third)
    until(client, lambda unit: (unit.unit, unit.change) == (third, "dropped"))
    client.split(older)
    part = until(client, lambda unit: (unit.unit, unit.change) == (older, "split")).other
    assert part > max(others)
    client.merge(part, older)
    assert until(client, lambda unit: (unit.unit, unit.change) == (part, "merged")).other == older
    assert not {part, third} & set(ids(client))
    assert {older, newer} <= set(ids(client))

    client.relearn(2)
    eventually(lambda: (anew := ids(client, 2)) and min(anew) > max(others))
    assert older in ids(client, 1)
