"""Run emgd under Windows' Python in wine: the library, decompose, Client, a recording run, display and demo.

    python benchmarks/wine.py FOLDER

FOLDER keeps that Python and its compiled kernels for the next time. Ends with status 1 if a check fails.
"""

import asyncio
import contextlib
import os
import re
import shutil
import subprocess
import sys
import time
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EMGD = [sys.executable, "-m", "emgd"]
PATIENCE_S = 120  # `decompose` has compiled the kernels by then


def on_linux(folder: Path) -> int:
    python, work = folder / "winpy", folder / "work"
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile"]
    pip += ["--target", python / "Lib/site-packages"]
    if not python.exists():
        create = ["micromamba", "create", "-qy", "-p", python, "--platform", "win-64", "-c", "conda-forge"]
        subprocess.run([*create, "python=3.11"], check=True)  # 3.12 calls a function that wine 8 lacks
        needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
        windows = ["--platform", "win_amd64", "--python-version", "3.11", "--only-binary", ":all:"]
        # pip reads markers as Linux, so what only Windows needs is named here. Later builds of pydantic,
        # which typer uses, need a DLL that wine 8 lacks.
        subprocess.run([*pip, *windows, *needs, "colorama", "tzdata", "pydantic<=2.7.1"], check=True)
    subprocess.run([*pip, "--no-deps", "--upgrade", ROOT], check=True)
    # With the sources' own dates, or numba would compile all kernels again.
    sources = ROOT / "dsp/emgd_dsp", python / "Lib/site-packages/emgd_dsp"
    shutil.copytree(*sources, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__"))

    shutil.rmtree(work, ignore_errors=True)
    work.mkdir()
    emgd("simulate", work / "muscle", "--seed", "5")
    emgd("decompose", work / "muscle.hea", "--out", work / "linux")
    env = os.environ | {
        "WINEPREFIX": str(folder / "prefix"),
        "WINEDEBUG": "-all",
        "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml=",
        "WINEPATH": f"Z:{python}/Library/bin".replace("/", "\\"),
    }
    for name in "XDG_RUNTIME_DIR", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "PYTHONPATH", "EMGD_RUNTIME_DIR":
        env.pop(name, None)
    script = 'ip link set lo up && wine winecfg -v win10 && wine "$@"; status=$?; wineserver -k; exit $status'
    isolated = ["unshare", "-n" if os.geteuid() == 0 else "-rn", "sh", "-c", script, "sh"]
    # wine's Python fails on standard streams that are files.
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(
        [*isolated, python / "python.exe", "-u", __file__], cwd=work, env=env, **pipes
    ) as wine:
        for line in wine.stdout:
            print(line.decode(errors="replace").rstrip(), flush=True)
    return wine.returncode


def emgd(*arguments: object) -> str:
    return subprocess.check_output([*EMGD, *map(str, arguments)], text=True)


def check(what: str, holds: object) -> None:
    print(f"{'ok' if holds else 'FAILED'}: {what}")
    if not holds:
        sys.exit(1)


@contextlib.contextmanager
def running(*arguments: str):
    flags = subprocess.CREATE_NEW_PROCESS_GROUP
    with subprocess.Popen(
        [*EMGD, *arguments], stdout=subprocess.PIPE, text=True, creationflags=flags
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def events_until(client, condition) -> list:
    events, deadline = [], time.monotonic() + PATIENCE_S
    while not condition(events):
        if time.monotonic() > deadline:
            check("the events came in time", False)
        events += filter(None, [client.receive(1)])
    return events


def page_works(process: subprocess.Popen) -> bool:
    """Whether the page is served, and its socket relays the daemon's status."""
    import aiohttp

    async def look(address: str, token: str) -> bool:
        async with aiohttp.ClientSession(address) as session:
            async with session.get(f"/static/live.js?{token}") as answer:
                served = answer.status == 200 and "javascript" in answer.content_type
            async with session.ws_connect(f"/events?{token}", origin=address) as link:
                async for message in link:
                    if b"running" in message.data:
                        return served
                    await link.send_str("ack")
        return False

    address, token = re.search(r"(http://[\d.:]+)/\?(\S+)", process.stdout.readline()).groups()
    return asyncio.run(asyncio.wait_for(look(address, token), PATIENCE_S))


def on_windows() -> None:
    from emgd import Client
    from emgd.batch.scoring import read_trains, score
    from emgd_drivers.files import open_recording

    emgd("simulate", "own", "--duration", "3")
    emgd("decompose", "muscle.hea", "own.hea", "--out", "windows", "--jobs", "2", "--export", "all")
    truth, unscored = read_trains(Path("muscle.ref.csv"))
    linux, windows = (
        score(truth, read_trains(Path(name, "muscle"))[0], unscored) for name in ("linux", "windows")
    )
    check(
        f"decompose: {windows.found:.1f} / {windows.accuracy:.1f}, "
        f"on Linux {linux.found:.1f} / {linux.accuracy:.1f}",
        abs(windows.found - linux.found) < 0.5 and abs(windows.accuracy - linux.accuracy) < 0.5,
    )
    Path("text.csv").write_text("emg (\N{MICRO SIGN}V)\n1\n2\n3\n", encoding="utf-8")
    check("text is read", open_recording("text.csv", 10_000).read(0, 3).ravel().tolist() == [1, 2, 3])
    check("keys are made", emgd("keys", "keys", "--client", "hand"))
    check("devices are listed", "Serial ports" in emgd("devices", "--no-lsl"))

    with Client(topics=["firing"], timeout_s=30) as client:
        with running("run", "muscle.hea", "--record", "kept", "--bank", "bank.json") as daemon:
            firings = events_until(client, lambda events: len(events) >= 50)
            check(f"Client hears firings of {len({each.unit for each in firings})} units", client.lost == 0)
            check("requests are answered", client.units() and client.mark("here") > 0)
            check(
                "the run ends with its recording", daemon.wait(PATIENCE_S) == 0 and Path("bank.json").exists()
            )
        kept, played = open_recording("kept"), open_recording("muscle.hea")
        error_uv = abs(kept.read(0, played.length) - played.read(0, played.length)).max()
        check(f"the recording holds all {played.length} samples", error_uv < 0.001)

        with running("run", "sim:channels=1") as daemon, running("display", "--port", "0") as display:
            events_until(client, lambda events: events and events[-1].run != firings[0].run)
            check("Client follows a restart, and display shows the daemon", page_works(display))
            second = subprocess.run([*EMGD, "run", "sim"], capture_output=True, text=True, timeout=PATIENCE_S)
            check("a second daemon is refused", "already in use" in second.stderr)
            status = client.status()
            check(
                f"nothing is lost; alarms: {[alarm.kind for alarm in status.alarms]}", not status.lost_samples
            )
    with running("demo", "--port", "0", "--channels", "1") as demo:
        check("demo shows its daemon", page_works(demo))
        demo.kill()
        check("and all its processes end with it", demo.communicate(timeout=60) is not None)


if __name__ == "__main__":
    sys.exit(on_windows() if sys.platform == "win32" else on_linux(Path(sys.argv[1]).resolve()))
