"""A folder named in Latin-1, as old disks and network shares have them, works for every command."""

import os
import subprocess

import pytest
from support.daemon import Daemon, eventually
from support.movement import make_session

from emgd.display import wire
from emgd.storage.event_log import read_events
from emgd.storage.results import load_results
from emgd.storage.session_file import save_session
from emgd_drivers.files import open_recording

NAME, SHOWN = os.fsdecode(b"caf\xe9"), "caf\\xe9"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / NAME).mkdir()
    return tmp_path / NAME


def emgd(*words):
    # Python's standard output is strict in most locales, though not in C.UTF-8.
    env = os.environ | {"PYTHONIOENCODING": "utf-8:strict"}
    done = subprocess.run(["emgd", *map(str, words)], capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_commands_on_files(folder):
    emgd("simulate", folder / "m", "--duration", 3, "--rate", 8000, "--units", 2, "--distant", 2)
    path = (folder / "m.hea").rename(folder / f"{NAME}.hea")
    assert SHOWN in emgd("info", path)
    assert SHOWN in emgd("decompose", path, "--out", folder, "--export", "all")
    assert "Skipped 1" in emgd("decompose", path, "--out", folder, "--export", "all", "--resume")
    assert load_results(folder / NAME).open_recording().length == 24_000
    assert "found" in emgd("score", folder / "m.ref.csv", folder / NAME)
    save_session(folder / f"{NAME}.session", make_session(("open", "close"), 2))
    emgd(
        "movement", "analyse", folder / f"{NAME}.session", "--out", folder / "a.html", "--features", "hudgins"
    )
    assert SHOWN in (folder / "a.html").read_text(encoding="utf-8")


def test_the_daemon(folder):
    with Daemon(folder, "sim:channels=1,rate=8000", "--record", folder, installed=True) as daemon:
        daemon.wait_running()
        client = daemon.client()
        assert eventually(lambda: client.status().recording).endswith(SHOWN)
        header = eventually(lambda: next(folder.glob("*.hea"), None))
        eventually(
            lambda: any(e["topic"] == "status" for e in read_events(header.with_suffix(".events.jsonl")))
        )
        assert client.stop_recording().endswith(SHOWN)
    assert open_recording(header).length > 0


def test_a_message_to_the_page():
    assert b'{"folder":"caf\\\\xe9"}' in wire.encode({"folder": NAME})
