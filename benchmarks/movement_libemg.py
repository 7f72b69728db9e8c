"""LibEMG's Hudgins features with its LDA, on the windows that movement.py hands over.

Prints a line a file: the accuracy on the windows as they are, and with each one's mean removed.
"""

import sys

import numpy as np
from libemg.emg_predictor import EMGClassifier
from libemg.feature_extractor import FeatureExtractor


def accuracy(windows: np.ndarray, label: np.ndarray, repetition: np.ndarray) -> float:
    features = FeatureExtractor().extract_feature_group("HTD", windows)
    correct = 0
    for number in np.unique(repetition):
        held = repetition == number
        classifier = EMGClassifier("LDA")
        training = {name: values[~held] for name, values in features.items()}
        classifier.fit({"training_features": training, "training_labels": label[~held]})
        decided, _ = classifier.run({name: values[held] for name, values in features.items()})
        correct += int((decided == label[held]).sum())
    return 100 * correct / len(label)


for path in sys.argv[1:]:
    with np.load(path) as data:
        x = data["windows"].astype(float)
        print(
            *(accuracy(w, data["label"], data["repetition"]) for w in (x, x - x.mean(axis=2, keepdims=True)))
        )
