"""Generated data for the everyday problems."""

import functools
from typing import Any

import numpy as np
import scipy.signal
import scipy.sparse
from sklearn.feature_extraction.text import TfidfTransformer


def autoregressive(rng: np.random.Generator, m: int, n: int, correlation: float) -> np.ndarray:
    """Columns of unit variance, whose neighbours have this correlation."""
    innovations = rng.normal(size=(m, n))
    innovations[:, 1:] *= (1 - correlation**2) ** 0.5
    return scipy.signal.lfilter([1], [1, -correlation], innovations)


def corpus(rng: np.random.Generator, size: int) -> tuple[Any, np.ndarray]:
    """tf-idf of documents of 100 words by Zipf's law, and a score that 5% of the words set."""
    m, n = 15_000 * size, 50_000 * size
    frequencies = np.arange(1, n + 1) ** -1.05
    words = rng.choice(n, (m, 100), p=frequencies / frequencies.sum())
    counts = scipy.sparse.coo_matrix(
        (np.ones(words.size), (np.indices(words.shape)[0].ravel(), words.ravel())), (m, n)
    )
    X = TfidfTransformer(sublinear_tf=True).fit_transform(counts.tocsr()).tocsc()
    score = X @ np.where(rng.random(n) < 0.05, rng.normal(0, 10, n), 0)
    return X, rng.normal(score - np.median(score), 0.5)


def append_ones(X: Any) -> Any:
    """Adds the column of an intercept."""
    stack = (
        functools.partial(scipy.sparse.hstack, format="csc")
        if scipy.sparse.issparse(X)
        else np.hstack
    )
    return stack([X, np.ones((X.shape[0], 1))])
