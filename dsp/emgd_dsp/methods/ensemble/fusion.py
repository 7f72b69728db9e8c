"""The whole system: a pool of classifiers, and the hybrid that fuses them (Rasheed 2006, 4.5.4-4.5.6)."""

from collections.abc import Sequence

import numpy as np

from emgd_dsp.arrays import F32, F64, Ints
from emgd_dsp.methods.ensemble import adaptive, diversity, features, rules
from emgd_dsp.methods.ensemble.adaptive import Decision
from emgd_dsp.methods.ensemble.classifiers import CLASSIFIERS
from emgd_dsp.settings import FusionSettings

BLOCK = 128  # MUPs that are aligned with every unit at once


def run_pool(
    waveforms: F32, times_s: F64, seeds: Ints, rate_hz: float, settings: FusionSettings
) -> list[Decision]:
    """Let each classifier of the pool decide. MUPs are in time order, and every unit has a seed."""
    shifts = features.shifters(waveforms.shape[2], rate_hz)
    references = [waveforms[seeds == unit] @ shifts[len(shifts) // 2] for unit in range(seeds.max() + 1)]
    templates = np.stack([own.mean(axis=0) for own in references])
    noise = features.wavelet_noise(np.concatenate(references))
    members = [member.split("/") for member in settings.pool]
    forms = {form for _, form in members}
    seen = {form: [features.extract(form, own, rate_hz, noise) for own in references] for form in forms}
    classifiers = [CLASSIFIERS[kind](seen[form]) for kind, form in members]

    shapes = np.empty((len(members), len(waveforms), len(references)))
    for start in range(0, len(waveforms), BLOCK):
        aligned = features.align(waveforms[start : start + BLOCK], templates, shifts)
        mups = {form: features.extract(form, aligned, rate_hz, noise) for form in forms}
        for shape, classifier, (_, form) in zip(shapes, classifiers, members, strict=True):
            shape[start : start + BLOCK] = classifier(mups[form])
    return [
        adaptive.classify(shape, times_s, classifier.first_threshold, settings.adaptive)
        for shape, classifier in zip(shapes, classifiers, strict=True)
    ]


def aggregate(decisions: Sequence[Decision], times_s: F64, settings: FusionSettings) -> tuple[Ints, F64]:
    """Fuse the classifiers' decisions into a label and a confidence for each MUP."""
    chosen = np.stack([decision.labels for decision in decisions])
    confidences = rules.normalise(np.stack([d.confidences for d in decisions]), settings.normalisation)
    _, count, units = confidences.shape
    labels, confidence = np.full(count, -1), np.zeros(count)
    voters = arbiters = np.arange(len(chosen))
    if settings.voters:
        voters = diversity.most_agreeing(chosen, settings.voters)
    if settings.arbiters:
        arbiters = diversity.least_agreeing_on_unassigned(chosen, settings.arbiters)

    if settings.rule != "majority":
        combined = rules.combine(confidences[arbiters], chosen[arbiters], settings.rule)
        labels, confidence = adaptive.best(combined, np.full(units, settings.threshold))
    if settings.hybrid or settings.rule == "majority":
        elected = rules.majority(chosen[voters], units)
        agreed = chosen[voters] == elected
        theirs = (confidences[voters[:, None], np.arange(count), elected] * agreed).sum(axis=0)
        confidence = np.where(elected >= 0, theirs / np.maximum(agreed.sum(axis=0), 1), confidence)
        labels = np.where(elected >= 0, elected, labels)
        labels[(chosen[voters] < 0).all(axis=0)] = -1
    if settings.adaptive:
        labels = adaptive.tighten(labels, confidence, times_s)
    return labels, np.where(labels >= 0, confidence, 0.0)


def fuse(
    waveforms: F32, times_s: F64, seeds: Ints, rate_hz: float, settings: FusionSettings
) -> tuple[Ints, F64]:
    """Classify MUPs, (MUPs, channels, samples) and LPD-filtered, from a few whose unit is known.

    `seeds` holds the unit of those, and -1 elsewhere. Return each MUP's unit, or -1, and its confidence.
    """
    labels, confidence = np.full(len(seeds), -1), np.zeros(len(seeds))
    units = np.unique(seeds[seeds >= 0])
    if len(units):
        order = np.argsort(times_s, kind="stable")
        times_s = np.asarray(times_s, np.float64)[order]
        dense = np.where(seeds >= 0, np.searchsorted(units, seeds), -1)[order]
        decisions = run_pool(np.asarray(waveforms, np.float32)[order], times_s, dense, rate_hz, settings)
        fused, confidence[order] = aggregate(decisions, times_s, settings)
        labels[order] = np.where(fused >= 0, units[fused], -1)
    return labels, confidence
