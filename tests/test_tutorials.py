"""Each tutorial's `sh` and `python` blocks, run in order and as they stand on the page."""

import re
import shlex
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from support.daemon import FIRST_START_S, eventually

from emgd import Client

CLONE = Path(__file__).parents[1]


def commands_of(page):
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        if language == "python":
            yield [sys.executable, "-c", block]
        else:
            yield from map(shlex.split, block.replace("\\\n", "").splitlines())


class Terminal:
    def __init__(self, command, folder, log):
        self.log = log
        with log.open("w") as output:
            self.process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)

    def wait_for(self, text):
        eventually(lambda: text in self.log.read_text() or self.process.poll() is not None, FIRST_START_S)
        assert text in self.log.read_text()

    def finish(self):
        assert self.process.wait(FIRST_START_S) == 0, self.log.read_text()
        return self.log.read_text()

    def stop(self):
        self.process.terminate()
        self.finish()


class Reader:
    """Enters a tutorial's commands. `start` and `run` name the words that the next one must have."""

    def __init__(self, page, folder):
        self.commands, self.folder, self.terminals = commands_of(page), folder, []

    def start(self, words):
        command = next(self.commands)
        assert words in " ".join(command)
        self.terminals.append(Terminal(command, self.folder, self.folder / f"{len(self.terminals)}.log"))
        return self.terminals[-1]

    def run(self, words):
        return self.start(words).finish()

    def start_daemon(self, words):
        daemon = self.start(words)
        with Client(topics=["status"]) as client:

            def is_running():
                assert daemon.process.poll() is None, daemon.log.read_text()
                status = client.receive(0.2)
                return status is not None and status.state == "running"

            eventually(is_running, FIRST_START_S)
        return daemon


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def reader(request, tmp_path, monkeypatch):
    """Follows the tutorial that the test is named after. Only the ports differ, so that runs can overlap."""
    page = (CLONE / "docs/tutorials" / f"{request.node.name.removeprefix('test_')}.md").read_text()
    page = page.replace("9000", str(free_udp_port()))
    page = re.sub(r"^emgd (app|display)\b", r"\g<0> --port 0", page, flags=re.MULTILINE)
    (tmp_path / "examples").symlink_to(CLONE / "examples")
    reader = Reader(page, tmp_path)
    with tempfile.TemporaryDirectory(prefix="emgd-") as runtime:  # pytest's folders are too long for ipc
        monkeypatch.setenv("EMGD_RUNTIME_DIR", runtime)
        yield reader
        for terminal in reader.terminals:
            terminal.process.terminate()
            terminal.process.wait()
    assert list(reader.commands) == []


def test_bedside(reader, tmp_path):
    reader.run("mkdir")
    app = reader.start("emgd app")
    app.wait_for("?token=")
    reader.run("emgd simulate")
    assert re.search(r"report.html: [1-9]\d* MUPs", reader.run("emgd exam"))
    assert "left biceps" in (tmp_path / "tutorial/exam/report.html").read_text().lower()


def test_prosthesis(reader):
    reader.run("mkdir")
    reader.start("movement subject").wait_for("The subject is ready")
    daemon = reader.start_daemon("emgd run")
    daemon.wait_for("Decomposition is off")
    reader.run("movement calibrate")
    assert "close hand" in reader.run("movement analyse")
    reader.run("movement train")
    daemon.stop()
    daemon = reader.start_daemon("--decoder")
    assert "completed, %" in reader.run("movement test")
    controller = reader.start("hand_controller.py")
    controller.wait_for("stop (rest)")
    daemon.stop()
    eventually(lambda: controller.log.read_text().endswith("stop (no events)\n"))


def test_biofeedback(reader):
    reader.run("mkdir")
    daemon = reader.start_daemon("emgd run")
    reader.start("emgd display").wait_for("?token=")
    receiver = reader.start("stand_in_device.py")
    receiver.wait_for("Waiting")
    daemon.stop()
    daemon = reader.start_daemon("--osc")
    receiver.wait_for("/emgd/firing")
    eventually(lambda: any('"firing"' in log.read_text() for log in reader.folder.glob("*/session/*.jsonl")))
    daemon.stop()
    reader.run("emgd replay")


def test_research(reader, tmp_path):
    reader.run("simulate_trials.py")
    assert "Ready to decompose" in reader.run("emgd info")
    assert re.search("Group 1: (complete|partial)", reader.run("emgd decompose"))
    reader.run("emgd.load")
    assert (tmp_path / "tutorial/raster.png").read_bytes().startswith(b"\x89PNG")
    reader.run("emgd study")
    table = reader.run("pivot_table")
    paired = re.findall(r"^\d+ +([\d.]+) +([\d.]+)$", table, re.MULTILINE)
    assert any(abs(float(after) - float(before)) < 3 for after, before in paired), table
