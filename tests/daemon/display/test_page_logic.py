"""The pages' own arithmetic, run in Chromium on values that are known."""

import numpy as np
import pytest
from support.display import Display


@pytest.fixture(scope="module")
def run(browser, tmp_path_factory):
    """run(module, code, x) gives the value of `code`, in which `m` is the module."""
    nobody = "ipc:///tmp/" + tmp_path_factory.mktemp("emgd-nobody").name
    with Display("display", "--publish", nobody, "--control", nobody, "--port", 0) as display:
        page = browser.new_page()
        page.goto(display.address)
        yield lambda module, code, x=None: page.evaluate(
            f"async (x) => {{ const m = await import('/static/{module}.js'); {code} }}", x
        )
        page.close()


def test_a_single_sample_peak_survives_the_reduction_to_pixels(run):
    code = """
    const samples = new Float32Array(100000);
    [samples[31234], samples[99999]] = [900, -700];
    const { low, high } = m.columns(m.ofSamples(5000, samples), 0, samples.length, (s) => (s - 5000) / 1000);
    return [low.length, high[31], low[99], high[30], high[32]];"""
    assert run("series", code) == [100, 900, -700, 0, 0]


def test_the_tape_wraps_and_shows_a_gap_as_lost(run):
    code = """
    const tape = new m.Tape(8);
    tape.write(2 ** 33, [1, 2, 3, 4, 5, 6]);
    tape.write(2 ** 33 + 8, [9, 10, 11]);
    return [...tape.read(2 ** 33 + 2, 2 ** 33 + 12)].map((value) => value || null);"""
    assert run("tape", code) == [None, 4, 5, 6, None, None, 9, 10, 11, None]


def test_the_residual_removes_a_mup_between_samples_but_not_a_wrong_one(run):
    def mup(at):
        return -100 * (np.arange(200) - at) * np.exp(-(((np.arange(200) - at) / 5) ** 2))

    code = """
    const firing = {sample: 1080, template: x.mup, center: 100};
    return [...m.residual(1000, Float32Array.from(x.signal), [firing])];"""
    shape, size = mup(100).tolist(), mup(100).max()
    assert np.abs(run("residual", code, {"signal": mup(80.45).tolist(), "mup": shape})).max() < 0.04 * size
    assert np.abs(run("residual", code, {"signal": [0] * 200, "mup": shape})).max() > 0.9 * size


def test_time_in_target_leaves_out_the_countdown_and_gaps(run):
    code = """
    const plan = {shape: "steady", targetHz: 10, bandHz: 2, durationS: 10};
    const trial = new m.Trial(plan, [{title: "a"}, {title: "b"}], 100);
    for (let i = -8; i <= 40; i++) {
      if (i <= 8 || i >= 16) trial.add(100 + i / 4, [i <= 24 ? 11 : 15, i <= 4 ? 5 : 8], i > 36);
    }
    return trial.summary().map((r) => [r.measured_s, r.in_target_s, r.mean_rate_hz, r.others_joined_s]);"""
    assert run("trial", code) == [[8, 4, 13, 1], [8, 7, 7.63, 1], [8, 3, None, 1]]


@pytest.mark.parametrize(
    ("shape", "targets"), [("ramp", [6.8, 8.4, 10, 8.4, 6.8]), ("steps", [6, 8, 10, 8, 6])]
)
def test_the_targets_shapes(run, shape, targets):
    code = "return [1, 3, 5, 7, 9].map((time) => m.targetAt({shape: x, targetHz: 10, durationS: 10}, time))"
    assert run("trial", code, shape) == pytest.approx(targets)


@pytest.mark.parametrize(
    ("shape", "targets"), [("hold", [20, 20, 20]), ("triangle", [4, 20, 8]), ("trapezoid", [8, 20, 16])]
)
def test_the_force_targets_shapes(run, shape, targets):
    code = """
    const trial = new m.ForceTrial({shape: x, level: 20, durationS: 10}, []);
    return [1, 5, 8].map((time) => trial.target(time));"""
    assert run("force-task", code, shape) == pytest.approx(targets)


def test_the_store_follows_revisions_merges_and_a_new_run(run):
    code = """
    const store = new m.Store();
    const status = {run: "a", rate_hz: 1000, sample: 0, alarms: [], groups: [[1]]};
    const trains = () => store.unitsOf(1).map(({unit, times}) => [unit, [...times]]);
    store.apply("status", status);
    for (const unit of [1, 2, 3]) store.apply("unit", {run: "a", unit, group: 1, change: "appeared"});
    for (const firing of [[1, 0.1], [2, 0.15], [1, 0.2], [3, 0.25]]) store.apply("firing", [1, ...firing, 1]);
    store.apply("revision", {run: "a", group: 1, old_unit: 1, old_sample: 200, unit: 3, time_s: 0.201});
    store.apply("unit", {run: "a", unit: 2, group: 1, change: "merged", other: 1});
    const before = trains();
    store.apply("status", {...status, run: "b"});
    return [before, trains()];"""
    assert run("store", code) == [[[1, [0.1, 0.15]], [3, [0.201, 0.25]]], []]


def test_an_event_that_waited_in_a_queue_counts_as_old(run):
    code = """
    const store = new m.Store();
    const hear = (now, sent_unix_s, time_s) => {
      performance.now = () => now;
      store.apply("rate", {sent_unix_s, time_s, units: []});
      delete performance.now;
      return now - store.advancedAt;
    };
    return [hear(5000, 1e9, 1), hear(8000, 1e9 + 1, 2), hear(8100, 1e9 + 3.1, 4)];"""
    assert run("store", code) == pytest.approx([0, 2000, 0], abs=50)


def test_time_that_was_not_received_is_marked(run):
    code = """
    const store = new m.Store();
    for (const time of [0.1, 0.2, 2.0]) store.apply("firing", [1, 1, time, 1]);
    for (const time_s of [2.1, 2.5, 2.9]) store.apply("rate", {time_s, units: []});
    store.apply("firing", [1, 1, 3.0, 1]);
    return store.gaps;"""
    assert run("store", code) == [[0.2, 2.0]]


@pytest.mark.parametrize(
    ("silent", "said"), [(None, "live"), ("link", "offline"), ("daemon", "offline"), ("source", "waiting")]
)
def test_two_seconds_of_silence_are_never_called_live(run, silent, said):
    code = """
    const at = (part) => (part === x ? 8100 : 9900);
    const store = {heardAt: at("daemon"), advancedAt: at("source"), status: {state: "running"}};
    return m.judge({heardAt: at("link")}, store, 10000)[0];"""
    assert run("health", code, silent) == said


def test_a_slow_page_does_not_blame_the_daemon(run):
    code = """
    const store = {heardAt: 8000, advancedAt: 8000, waitedMs: 1900, status: {state: "running"}};
    return [10000, 12000].map((now) => m.judge({heardAt: now}, store, now)[1]);"""
    assert run("health", code) == ["The display cannot keep up", "The daemon does not answer"]


def test_biofeedback_warns_only_of_units_that_join_in(run):
    code = """
    const store = new (await import("/static/store.js")).Store();
    const view = new m.Feedback(store, () => {});
    const send = (topic, event) => {
      store.apply(topic, {run: "a", ...event});
      view.receive(topic, {run: "a", ...event});
    };
    const said = (...rates) => {
      const units = rates.map((rate_hz, i) => ({group: 1, unit: i + 1, rate_hz}));
      send("rate", {time_s: store.now + 0.05, units});
      view.draw(true);
      return document.getElementById("company").textContent;
    };
    send("status", {alarms: [], groups: [[1]], labels: ["a"]});
    for (const unit of [1, 2, 3]) send("unit", {unit, group: 1});
    view.draw(true);
    document.querySelector(".chip").click();
    return [said(10, 8, 0), said(12, 9, 7), said(10, 0, 0)];"""
    assert run("feedback", code) == ["Also firing: unit 2", "⚠ Joining in: unit 3. Ease off.", ""]
