import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.reading import connect, read_samples, read_until_notice

from emgd.cli.devices import devices
from emgd_drivers import survey
from emgd_drivers.errors import SourceError
from emgd_drivers.registry import make_source
from emgd_drivers.serial import ports
from emgd_drivers.stream.feed import Feed


def install(folder, monkeypatch, entry):
    """Lay a package's metadata out as pip does."""
    (folder / "plug-1.dist-info").mkdir()
    (folder / "plug-1.dist-info/METADATA").write_text("Name: plug\nVersion: 1\n")
    (folder / "plug-1.dist-info/entry_points.txt").write_text(f"[emgd.sources]\n{entry}\n")
    monkeypatch.syspath_prepend(folder)


def test_the_plug_in_from_the_docs_works(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs/how-to/plug-ins.md").read_text()
    (tmp_path / "emgd_tcp.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    install(tmp_path, monkeypatch, re.search(r'^tcp = ".*"', page, re.M)[0].replace('"', ""))
    with socket.create_server(("127.0.0.1", 0)) as server:
        feed = Feed(make_source(f"tcp:127.0.0.1:{server.getsockname()[1]}", scale_uv=4.0, channels=[1]))
        assert connect(feed).labels == ("ch2",)
        with server.accept()[0] as board:
            data = np.arange(12, dtype="<i2").tobytes()
            board.sendall(data[:11])
            blocks = read_samples(feed, 1)
            board.sendall(data[11:])
            blocks += read_samples(feed, 2)
        assert [(first, samples.tolist()) for first, samples in blocks] == [(0, [[2]]), (1, [[10], [18]])]
        assert "closed the connection" in read_until_notice(feed, "source_gone")
    devices(lsl=False)
    assert "tcp:  emgd_tcp:TcpSource" in capsys.readouterr().out


def test_a_broken_plug_in_is_named(tmp_path, monkeypatch):
    install(tmp_path, monkeypatch, "broken = no_such_module:Source")
    with pytest.raises(SourceError, match=r"broken: .* does not load: No module named 'no_such_module'"):
        make_source("broken:x")


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        ("seriall:/dev/ttyACM0", {}, r"Did you mean serial\?"),
        ("/dev/ttyACM0", {}, "Write serial:/dev/ttyACM0"),
        ("lsl", {}, "needs a stream's name"),
        ("absent.hea", {}, r"absent\.hea"),
        ("lsl:emg", {"rate_hz": 0.0}, "--rate"),
        ("lsl:emg", {"scale_uv": float("nan")}, "--scale"),
        ("lsl:emg", {"raw": "int16"}, "describe a recording"),
    ],
)
def test_a_mistake_is_explained(spec, options, message):
    with pytest.raises(SourceError, match=message):
        make_source(spec, **options)


def test_a_recording_may_have_a_colon_in_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("trial12:30.npy", np.zeros((100, 2)))
    assert connect(Feed(make_source("trial12:30.npy", rate_hz=4000.0, scale_uv=1.0))).channels == 2


def test_drivers_load_only_when_asked_for():
    code = "import sys, emgd_drivers.registry; print({'serial', 'pylsl', 'wfdb', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_devices_names_boards_and_diagnoses_them(tmp_path, monkeypatch, capsys):
    for name, text in {
        "ttyUSB0/latency_timer": "16",
        "1-2/idVendor": "2e73",
        "1-2/idProduct": "0001",
    }.items():
        (tmp_path / "sys" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "sys" / name).write_text(f"{text}\n")
    (tmp_path / "ttyACM0").touch()
    (tmp_path / "by-id").mkdir()
    (tmp_path / "by-id/usb-Box").symlink_to(tmp_path / "ttyACM0")
    plugged = [
        ports.Listed(str(tmp_path / "ttyACM0"), "Box\x1b[2J", ports.UsbId(0x2E73, 0x000D, "1", "")),
        ports.Listed(str(tmp_path / "ttyUSB0"), "FT231X", ports.UsbId(0x0403, 0x6015, "2", "")),
    ]
    monkeypatch.setattr(ports, "listed", lambda: plugged)
    monkeypatch.setattr(ports, "_BY_ID", tmp_path / "by-id")
    monkeypatch.setattr(ports, "_USB_SERIAL", tmp_path / "sys")
    monkeypatch.setattr(survey, "_USB", tmp_path / "sys")
    devices(lsl=False)
    box, adapter = capsys.readouterr().out.split(f"serial:{tmp_path}/ttyUSB0")
    assert f"spikerbox:{tmp_path}/by-id/usb-Box\n      Spike Station: Box?[2J" in box
    assert "problem" not in box
    for diagnosis in ("no permission", "up to 16 ms", "HID device"):
        assert diagnosis in adapter
