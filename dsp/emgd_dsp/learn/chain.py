"""Following a change between the muscle and the samples: of the gain, or of a contact.

The background steps, and the units seem gone. A change of effort does only the first, and a move of the
needle both; but here one simple change to all the templates brings the units back.
"""

from typing import Literal, NamedTuple

import numpy as np

from emgd_dsp.arrays import F32, F64, Bools, Ints
from emgd_dsp.learn.candidate import CORE_SAMPLES
from emgd_dsp.learn.estimate import fit_template
from emgd_dsp.learn.look import EPOCH, Look
from emgd_dsp.learn.model import GroupModel
from emgd_dsp.learn.noise import blocks_of, find_effort, fit_whitening
from emgd_dsp.learn.sites import fitting, is_same_site
from emgd_dsp.live.segment import cut_out
from emgd_dsp.live.state import RATE_HZ, TICKS

COMPARED, FEWEST = 6, 2  # epochs with MUPs, on each side of a step
LEAST_STEP = np.log(1.3)  # the templates follow a smaller one by themselves
SAME_SIZE = np.log(1.05)  # MUPs this near to their templates' size show that the gain is as it was
LOUDER = np.log(2.5)  # one contact that alone rises by so much has turned noisy, or has come back
SEEN_THERE = 0.05  # the share of a unit's energy on a channel, for a change there to matter to it
GONE, BACK = 0.6, 0.25  # the share of the usual well-fitting firings; and by how much that must rise again
MIN_FIRINGS = 5  # that were due, for their absence to mean something


class Step(NamedTuple):
    at: int  # a working sample
    kind: Literal["gain", "contact"]
    channels: Bools  # those of the group that it touches
    gains: F32  # for the templates, by channel. A changed contact has 0, and is learnt anew
    plain: bool = False  # it needs no absence of the units to prove it


def find_step(look: Look, signal: F32, since: int = 0) -> Step | None:
    """Find the first step after which the units are gone, in an LPD-filtered signal from a sample on."""
    epochs, levels = _background(look, signal, since)
    if len(epochs) < 2 * FEWEST or not any(unit.published for unit in look.units):
        return None
    sums, cuts = np.pad(levels.cumsum(1), ((0, 0), (1, 0))), np.arange(FEWEST, len(epochs) - FEWEST + 1)
    first, last = np.maximum(cuts - COMPARED, 0), np.minimum(cuts + COMPARED, len(epochs))
    earlier, later = (
        (sums[:, cuts] - sums[:, first]) / (cuts - first),
        (sums[:, last] - sums[:, cuts]) / (last - cuts),
    )
    heights = np.abs(later - earlier).max(0)
    strength = heights / np.sqrt(1 / (last - cuts) + 1 / (cuts - first))
    for i in np.flatnonzero(heights > LEAST_STEP):
        if strength[i] == strength[max(0, i - COMPARED) : i + COMPARED].max():
            # Medians, since the epoch of the step itself may lie between the two levels.
            before, after = (
                np.median(levels[:, first[i] : cuts[i]], 1),
                np.median(levels[:, cuts[i] : last[i]], 1),
            )
            step = _explain(int(epochs[cuts[i]]) * EPOCH, after - before)
            if (
                step.plain
                or _presence(look, step.channels, step.at, (epochs[last[i] - 1] + 1) * EPOCH) < GONE
            ):
                return step
    return None


def _background(look: Look, signal: F32, since: int) -> tuple[Ints, F64]:
    """The epochs that have MUPs and no lost sample, and the log of each channel's median size in them."""
    count = signal.shape[1] // EPOCH
    sizes = np.abs(signal[:, : count * EPOCH : 4]).reshape(len(signal), count, EPOCH // 4)
    epochs = np.unique(look.decided["tick"] // (EPOCH * TICKS))
    epochs = epochs[(epochs >= max(0, since // EPOCH)) & (epochs < count)]
    epochs = epochs[np.isfinite(sizes[0, epochs]).all(1)]
    return epochs, np.log(
        np.partition(sizes[:, epochs], EPOCH // 8)[..., EPOCH // 8] + 1e-6, dtype=np.float64
    )


def _explain(at: int, steps: F64) -> Step:
    common = np.median(steps if len(steps) % 2 else np.append(steps, 0))
    odd = np.abs(steps - common) > max(2 * LEAST_STEP, np.abs(steps - common).max() / 2)
    if odd.any():
        plain = steps.max() > LOUDER and np.abs(steps[~odd]).max() < LEAST_STEP
        return Step(at, "contact", odd, (~odd).astype(np.float32), bool(plain))
    return Step(at, "gain", ~odd, np.full(len(steps), np.exp(steps.mean()), np.float32))


def _presence(look: Look, channels: Bools, start: int = 0, stop: int = 2**40) -> float:
    """The share of their usual well-fitting firings that the units on some channels have.

    It is taken between two working samples, and is NaN if too few were due.
    """
    usual = np.zeros(len(look.units) + 1)
    for slot, unit in enumerate(look.units):
        if unit.published and np.square(unit.template[channels]).sum() > SEEN_THERE * unit.energy:
            usual[slot] = unit.presence_hz
    rows = look.matches[(look.matches["tick"] >= start * TICKS) & (look.matches["tick"] < stop * TICKS)]
    due = usual.sum() * min(len(np.unique(rows["tick"] // (EPOCH * TICKS))) * EPOCH, stop - start) / RATE_HZ
    found = np.count_nonzero(fitting(rows) & (usual[rows["slot"]] > 0))
    return float(found / due) if due > MIN_FIRINGS else np.nan


def confirm_step(model: GroupModel, step: Step, signal: F32) -> Step | None:
    """Return a step with its exact gains, if they make the units fit the LPD-filtered signal after it."""
    before, shapes = model.whitening, model.shapes(model.units)
    unchanged = 0.0
    if not step.plain:
        look = model.look(signal)
        # When an effort falls, the scaled templates may fit smaller units. But some keep their size.
        if step.kind == "gain" and abs(np.log(_size(look))) < SAME_SIZE and is_same_site(look):
            return None
        unchanged = _presence(look, step.channels)
    look = _look_past(model, step, signal)
    if step.kind == "gain":  # the MUPs measure it better than the background did
        step = step._replace(gains=step.gains * np.float32(_size(look)))
        model.set_shapes(before, *shapes)
        look = _look_past(model, step, signal)
    # Where there is enough signal to recognise the units by their mean shapes, that says more.
    needed = {True: BACK / 3, None: BACK, False: np.inf}[is_same_site(look)]
    back = _presence(look, step.gains > 0) > unchanged + needed
    model.set_shapes(before, *shapes)
    return step if back else None


def follow_step(model: GroupModel, step: Step, signal: F32) -> None:
    """Change the model for the LPD-filtered signal after a step."""
    fired = _look_past(model, step, signal).fired
    if step.kind == "contact":
        templates, modes = map(model.whitening.undo, model.shapes(model.units))
        for slot, template in enumerate(templates):
            if len(ticks := fired["tick"][fired["slot"] == slot]) >= 3:
                mups = np.nan_to_num(cut_out(signal, ticks, np.flatnonzero(step.channels)))
                template[step.channels] = fit_template(mups, np.ones(len(ticks), np.float32))
        whitening = fit_whitening(blocks_of(signal, find_effort(signal).blocks), model.whitening.error)
        model.set_shapes(whitening, whitening.apply(templates), whitening.apply(modes))
    for unit in model.units:
        unit.anchor, unit.presence_hz = None, unit.presence_hz / 2  # until they have been learnt anew
        unit.weight *= step.kind == "gain"
        if unit.waveform.size:
            unit.waveform = unit.waveform * step.gains[:, None]


def _look_past(model: GroupModel, step: Step, signal: F32) -> Look:
    """Give the model a step's gains, and match the signal without the contacts that have changed."""
    if step.kind == "gain":
        whitening = model.whitening._replace(taps=model.whitening.taps / step.gains[:, None])
    else:
        signal = signal * step.gains[:, None]
        whitening = fit_whitening(blocks_of(signal, find_effort(signal).blocks), model.whitening.error)
    model.rewhiten(whitening, step.gains)
    return model.look(signal)


def _size(look: Look) -> float:
    """How many times their templates the published units' MUPs are."""
    rows = look.fired
    rows = rows[np.array([unit.published for unit in look.units])[rows["slot"]]]
    templates = np.array([unit.template[:, CORE_SAMPLES] for unit in look.units])[rows["slot"]]
    sizes = np.sum(look.cores(rows) * templates, (1, 2)) / np.sum(templates**2, (1, 2))
    return float(np.median(sizes).clip(0.5, 2)) if len(sizes) else 1.0
