"""Renewing a decoder from one repetition of each movement.

One repetition shows where each movement lies now, but not how it varies from one contraction to the
next, nor how sure a decision is. The patterns and the temperature keep those from the old calibration.
"""

from dataclasses import replace

import numpy as np

from emgd_dsp.errors import DataError
from emgd_dsp.movement import proof, training
from emgd_dsp.movement.decoder import Decoder
from emgd_dsp.movement.patterns import Patterns, ring_turns
from emgd_dsp.movement.session import Session, find, key_of

OLD_MEAN_SHARE = 0.4  # the old place of a movement counts this much, where the new one is like it
OLD_COVARIANCE_SHARE = 0.75


def adapt(old: Decoder, session: Session) -> tuple[Decoder, list[str]]:
    """Return the renewed decoder, and warnings. Raise DataError if a cue was missed or confused."""
    table = training.tabulate(_in_terms_of(old, session), old.recipe.features)
    classes, label = table.cut.classes, table.cut.label
    if absent := [name for name in old.movements if name not in classes]:
        raise DataError(f"it has no usable signal of {', '.join(absent)}; record every movement once")
    new, evaluation = training.train(table, old.recipe)
    new = replace(new, classifier=replace(new.classifier, temperature=old.classifier.temperature))
    if not (old.patterns and new.patterns) or new.extractor.channels != old.extractor.channels:
        proof.prove(table, new, evaluation)
        return new, table.warnings

    x = table.pattern_vectors
    known = old.patterns
    if old.recipe.ring:
        views = map(known.turned, ring_turns(known.channels))
        known = min(views, key=lambda view: float(view.distances(x, label).mean()))
    distances = known.distances(x, label) / known.usual_distance
    typical = np.array([np.median(distances[label == c]) for c in range(len(classes))])
    shares = OLD_MEAN_SHARE * np.exp(-np.maximum(typical - 0.5, 0))[:, None]
    patterns = Patterns(
        shares * known.means + (1 - shares) * new.patterns.means,
        OLD_COVARIANCE_SHARE * known.covariances + (1 - OLD_COVARIANCE_SHARE) * new.patterns.covariances,
        known.temperature,
        known.usual_distance,
    )
    classifier = training.pattern_classifier(classes, patterns) if old.recipe.ring else new.classifier
    new = replace(new, patterns=patterns, classifier=classifier)
    proof.prove_renewal(table, old.patterns, new, evaluation)
    return new, table.warnings


def _in_terms_of(decoder: Decoder, session: Session) -> Session:
    """The session with the decoder's movements, in its order and spelling."""
    keys = set(map(key_of, decoder.movements))
    if extra := [name for name in session.movements if key_of(name) not in keys]:
        raise DataError(f"the decoder does not know {', '.join(extra)}; to add a movement, train a new one")
    trials = tuple(
        replace(trial, movement=find(trial.movement, decoder.movements)) for trial in session.trials
    )
    return replace(session, movements=decoder.movements, trials=trials, labels=decoder.labels)
