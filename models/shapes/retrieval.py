"""Ranked lists, and their scores as the SHREC'17 evaluator defines them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from deepsphere_tf._support import StrPath, write_text

__all__ = ["rank", "score", "write_rankings"]

_LONGEST_LIST = 1000


def rank(
    ids: Sequence[str], descriptors: np.ndarray, classes: np.ndarray
) -> dict[str, dict[str, float]]:
    """List for each shape those of its predicted class, by rising cosine distance.

    Args:
        ids: A name for each shape.
        descriptors: Their embeddings, `(shapes, features)`.
        classes: The class that was predicted for each, `(shapes,)`.

    Examples:
        >>> from deepsphere_tf.models.shapes import retrieval
        >>> descriptors = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
        >>> retrieval.rank(["a", "b", "c"], descriptors, np.array([0, 0, 1]))["a"]
        {'a': 0.0, 'b': 1.0}
    """
    directions = descriptors / np.maximum(np.linalg.norm(descriptors, axis=1, keepdims=True), 1e-30)
    rankings = {}
    for query, name in enumerate(ids):
        peers = np.flatnonzero(classes == classes[query])
        distances = np.maximum(1 - directions[peers] @ directions[query], 0) * (peers != query)
        order = np.lexsort((peers != query, distances))[:_LONGEST_LIST]
        rankings[name] = {ids[peers[n]]: float(distances[n]) for n in order}
    return rankings


def write_rankings(rankings: Mapping[str, Mapping[str, float]], folder: StrPath) -> None:
    """Write a file for each query, named by its id, with a line `ID DISTANCE` for each result.

    Examples:
        >>> from pathlib import Path
        >>> from deepsphere_tf.models.shapes import retrieval
        >>> retrieval.write_rankings({"a": {"a": 0.0, "b": 0.25}}, "rankings")
        >>> Path("rankings/a").read_text().splitlines()
        ['a 0.000000', 'b 0.250000']
    """
    for name in set(rankings).union(*rankings.values()):
        if Path(name).name != name or name == ".." or name.split() != [name]:
            raise ValueError(f"Expected ids of one word that can name a file. Received {name!r}.")
    for query, results in rankings.items():
        write_text(Path(folder, query), "".join(f"{name} {d:.6f}\n" for name, d in results.items()))


def score(
    rankings: Mapping[str, Sequence[str] | Mapping[str, float]],
    labels: Mapping[str, tuple[str, str]],
) -> pd.DataFrame:
    """Return P@N, R@N, F1@N, mAP and NDCG for each class, and as `micro` and `macro` means.

    Args:
        rankings: The ids that each query retrieved, best first.
        labels: The class and subclass of each id of the split, in the label file's order.

    Examples:
        >>> from deepsphere_tf.models.shapes import retrieval
        >>> labels = {"a": ("chair", "stool"), "b": ("chair", "stool"), "c": ("lamp", "desk")}
        >>> float(retrieval.score({"a": ["a", "c"]}, labels).loc["micro", "P@N"])
        0.5
    """
    members: dict[str, list[str]] = {}
    for name, (kind, _) in labels.items():
        members.setdefault(kind, []).append(name)
    queries = [query for query in rankings if query in labels]
    rows = [
        _score_one(query, list(rankings[query]), labels, members[labels[query][0]])
        for query in queries
    ]
    by_query = pd.DataFrame(rows, columns=["P@N", "R@N", "F1@N", "mAP", "NDCG"])
    by_class = by_query.groupby(np.array([labels[query][0] for query in queries])).mean()
    return pd.concat(
        [pd.DataFrame({"micro": by_query.mean(), "macro": by_class.mean()}).T, by_class]
    )


def _score_one(
    query: str, results: list[str], labels: Mapping[str, tuple[str, str]], members: list[str]
) -> list[float]:
    kind, subkind = labels[query]

    def gains(names: list[str]) -> np.ndarray:
        pairs = (labels[name] for name in names)
        return np.array(
            [(k == kind) * (3 if sub == subkind else 2 if sub == kind else 1) for k, sub in pairs]
        )

    def discounted(values: np.ndarray) -> float:
        return float(np.sum(values / np.maximum(1, np.log2(np.arange(1, len(values) + 1)))))

    listed = gains([name for name in dict.fromkeys(results[:_LONGEST_LIST]) if name in labels])
    relevant, hits = min(len(members), _LONGEST_LIST), listed > 0
    if not hits.any():
        return [0.0] * 5
    precision, recall = hits.mean(), hits.sum() / relevant
    average_precision = np.sum((hits.cumsum() / np.arange(1, len(hits) + 1))[hits]) / relevant
    ideal = np.sort(gains(members[:relevant]))[::-1]
    f1 = 2 * precision * recall / (precision + recall)
    return [
        precision,
        recall,
        f1,
        average_precision,
        discounted(listed[:relevant]) / discounted(ideal),
    ]
