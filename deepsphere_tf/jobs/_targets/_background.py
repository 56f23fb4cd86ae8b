"""For `segment`: the classes that are background, and so stay out of the mean scores."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from deepsphere_tf._support import label_key
from deepsphere_tf.io import maps

_USUAL_NAMES = re.compile(r"0|bg|background|none|nothing|no|false|other|normal|no[ _-].*")
_NO_BACKGROUND = "none"


def background_classes(
    given: str | int | Sequence[str | int] | None,
    classes: Sequence[str],
    values: Sequence[int],
    shares: Sequence[float],
) -> list[str]:
    """Return the classes that `data.background` names, or else the evident one, if there is one.

    Args:
        given: Class names or label values. An empty list, or the word none where no class has
            that name, says that every class counts.
        classes: The names of all classes.
        values: The number that stands for each in the labels.
        shares: How much of the training labels' area each covers.
    """
    if given is None:
        return _evident(classes, np.array(shares))
    known = dict(zip(map(str, values), classes, strict=True)) | {label_key(c): c for c in classes}
    if isinstance(given, list | tuple):
        words = list(map(str, given))
    else:  # A class may have a comma in its name.
        words = [str(given)] if label_key(str(given)) in known else maps.names(str(given))
    if list(map(label_key, words)) == [_NO_BACKGROUND] and _NO_BACKGROUND not in known:
        return []
    for word in words:
        if label_key(word) not in known:
            raise ValueError(
                f"data.background is {word!r}, which is not a class. The classes are "
                f"{', '.join(classes)}. If every class counts, give []."
            )
    chosen = {known[label_key(word)] for word in words}
    if len(chosen) == len(classes):
        raise ValueError("data.background names every class, which leaves none to score.")
    return [name for name in classes if name in chosen]


def _evident(classes: Sequence[str], shares: np.ndarray) -> list[str]:
    """Go by the name, unless another class is so much larger that scoring it would flatter."""
    named = [n for n, name in enumerate(classes) if _USUAL_NAMES.fullmatch(label_key(name))]
    largest, named = int(shares.argmax()), sorted(named, key=lambda n: -shares[n])
    if shares[largest] > 0.5 and not (named and 3 * shares[named[0]] >= shares[largest]):
        return [classes[largest]]
    return [classes[n] for n in named[:1]]
