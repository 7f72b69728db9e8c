"""Fitting each classifier, mostly by scikit-learn, and keeping only the arrays that scoring needs."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from emgd_dsp.arrays import Array, Ints
from emgd_dsp.movement.classifiers import Model

NEIGHBOURS = 5
HIDDEN_UNITS = 64

Arrays = dict[str, Array]


def fit(classifier: str, x: Array, label: Ints) -> Model:
    """Every label from 0 to the highest must occur."""
    form, fitter = _FITTERS[classifier]
    with warnings.catch_warnings():
        # Neither a capped optimisation nor a class of one window is an error; evaluation shows their cost.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "Only one sample available")
        return Model(form, fitter(x, label, int(label.max()) + 1))


def _per_class(weights: Array) -> Array:
    """scikit-learn gives two classes one output, the second's lead. Give the first a score of 0."""
    return np.concatenate([np.zeros_like(weights), weights], axis=-1) if weights.shape[-1] == 1 else weights


def _lda(x: Array, label: Ints, classes: int) -> Arrays:
    lda = LinearDiscriminantAnalysis("lsqr", "auto", priors=np.full(classes, 1 / classes)).fit(x, label)
    return {"weights": _per_class(lda.coef_.T), "bias": _per_class(lda.intercept_)}


def _gaussian(x: Array, label: Ints, classes: int, own: float, diagonal: float) -> Arrays:
    """Friedman's regularised discriminant analysis, which scikit-learn lacks.

    Each class's covariance is `own` of its own and the rest pooled, then shrunk to the pooled diagonal.
    """
    means = np.array([x[label == c].mean(axis=0) for c in range(classes)])
    residual = x - means[label]
    pooled = residual.T @ residual / len(x)
    variances = np.diag(np.diag(pooled) + 1e-4)  # a silent unit's rate does not vary at all
    factors = []
    for c in range(classes):
        rows = residual[label == c]
        blend = own * rows.T @ rows / len(rows) + (1 - own) * pooled
        factors.append(np.linalg.cholesky((1 - diagonal) * blend + diagonal * variances))
    return {
        "means": means,
        "whitening": np.array([np.linalg.inv(factor).T for factor in factors]),
        "bias": np.array([-np.log(np.diag(factor)).sum() for factor in factors]),
    }


def _svm(x: Array, label: Ints, classes: int, kernel: str) -> Arrays:
    """One machine a class, against all the others."""
    gamma = 1 / max(x.var(axis=0).sum(), 1e-12)
    targets = range(classes) if classes > 2 else [1]
    weights, bias = np.zeros((len(x), len(targets))), np.zeros(len(targets))
    for column, target in enumerate(targets):
        svm = SVC(C=10, kernel=kernel, gamma=gamma, degree=2, coef0=1).fit(x, label == target)
        weights[svm.support_, column], bias[column] = svm.dual_coef_[0], svm.intercept_[0]
    support = weights.any(axis=1)
    return {
        "points": x[support],
        "weights": _per_class(weights[support]),
        "bias": _per_class(bias),
        "gamma": np.array(gamma),
    }


def _knn(x: Array, label: Ints, classes: int) -> Arrays:
    return {"points": x, "votes": np.eye(classes)[label], "k": np.array(min(NEIGHBOURS, len(x)))}


def _tree(x: Array, label: Ints, classes: int) -> Arrays:
    tree = DecisionTreeClassifier(min_samples_leaf=3, random_state=0).fit(x, label).tree_
    return {
        "left": tree.children_left.copy(),
        "right": tree.children_right.copy(),
        "feature": tree.feature.copy(),
        "threshold": tree.threshold.copy(),
        "shares": tree.value[:, 0].copy(),
    }


def _mlp(x: Array, label: Ints, classes: int) -> Arrays:
    mlp = MLPClassifier((HIDDEN_UNITS,), solver="lbfgs", alpha=1.0, max_iter=100, random_state=0).fit(
        x, label
    )
    return {
        "hidden_weights": mlp.coefs_[0],
        "hidden_bias": mlp.intercepts_[0],
        "weights": _per_class(mlp.coefs_[1]),
        "bias": _per_class(mlp.intercepts_[1]),
    }


_FITTERS: dict[str, tuple[str, Callable[[Array, Ints, int], Arrays]]] = {
    "rda": ("gaussian", partial(_gaussian, own=0.3, diagonal=0.1)),
    "lda": ("linear", _lda),
    "qda": ("gaussian", partial(_gaussian, own=1.0, diagonal=0.01)),
    "svm": ("radial", partial(_svm, kernel="rbf")),
    "svm-quadratic": ("quadratic", partial(_svm, kernel="poly")),
    "knn": ("neighbours", _knn),
    "tree": ("tree", _tree),
    "mlp": ("perceptron", _mlp),
}
