"""A real `emgd display` or `emgd demo`, and a real Chromium to look at it."""

import contextlib
import re
import shutil
import signal
import tempfile
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright
from support.command import launcher
from support.daemon import FIRST_START_S, PATIENCE_S, children, eventually

from emgd import Client

# The whole browser spends a second on its own interface for each page.
CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium-headless-shell", "chromium", "chromium-browser"))), None
)
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# The texts of each canvas's latest picture.
LABELS = """
const { clearRect, fillText } = CanvasRenderingContext2D.prototype;
CanvasRenderingContext2D.prototype.clearRect = function (...all) {
  this.canvas.labels = [];
  clearRect.apply(this, all);
};
CanvasRenderingContext2D.prototype.fillText = function (text, ...rest) {
  this.canvas.labels.push(text);
  fillText.call(this, text, ...rest);
};
"""
# Without a graphics card, twenty pictures a second take half a core. What a user does is still drawn at once.
FEWER_PICTURES = """
const every = setInterval;
window.setInterval = (action, ms) => every(action, ms === 50 ? 250 : ms);
"""


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET, timeout=1000 * PATIENCE_S)
        try:
            yield browser
        finally:
            browser.close()


class Display:
    """Runs `emgd ARGUMENTS`, and waits for the address that it prints."""

    def __init__(self, *arguments, installed=False):
        self._start = launcher(installed)
        self.command = ["emgd", *map(str, arguments)]

    def __enter__(self):
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name, "log")
        with self._log.open("a") as log:
            self.process = self._start(self.command, stdout=log, stderr=log)
        eventually(lambda: "Ctrl-C" in self.log or self.process.poll() is not None)
        found = re.search(r"http://\S+:(\d+)/\S*", self.log)
        assert found, self.log
        self.address, self.port = found[0], int(found[1])
        return self

    def own_daemon(self):
        """The pid of the daemon that an app or a demo has started, and a Client of it."""
        ((pid, line),) = ((pid, line) for pid, line in children(self.process.pid).items() if " run " in line)
        return pid, Client(*re.findall(r"ipc://\S+", line), topics=(), timeout_s=FIRST_START_S)

    def url(self, path):
        """The address of a route, such as `state` or `files?in=x`, with the token."""
        root, _, token = self.address.partition("?")
        return f"{root}{path}{'&' if '?' in path else '?'}{token}"

    def __exit__(self, *_):
        try:
            self.stop()
            assert "Traceback" not in self.log, self.log
        finally:
            self._folder.cleanup()

    @property
    def log(self):
        return self._log.read_text()

    def stop(self, number=signal.SIGTERM):
        """Return its exit status."""
        self.process.send_signal(number)
        try:
            return self.process.wait(PATIENCE_S)
        finally:
            self.process.kill()
            self.process.wait()


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("Chromium is not installed")
    expect.set_options(timeout=1000 * PATIENCE_S)
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """A page that fails its test if a script throws, or if it loads anything from another host."""
    page = browser.new_page(viewport={"width": 1200, "height": 800})
    page.set_default_timeout(1000 * PATIENCE_S)
    page.add_init_script(FEWER_PICTURES)
    faults = []
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("request", lambda request: "http://127.0.0.1:" in request.url or faults.append(request.url))
    yield page
    page.close()
    assert not faults, faults


def act(page, unit, button, confirm=True):
    """Press a button on a unit's card, and agree to its dialog."""
    card = page.locator(f'.card[data-unit="{unit}"]')
    if card.locator(".head").get_attribute("aria-pressed") != "true":
        card.locator(".head").click()
    card.get_by_role("button", name=button, exact=True).click()
    if confirm:
        page.click("dialog .primary")


def drag(page, canvas, *shares):
    """Drag through places that are given as shares of the canvas's width and height."""
    box = page.locator(canvas).bounding_box()
    for i, (across, down) in enumerate(shares):
        page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"])
        if not i:
            page.mouse.down()
    page.mouse.up()


def asks_before_leaving(page):
    return page.evaluate("!dispatchEvent(new Event('beforeunload', {cancelable: true}))")
