"""Lines up pandas objects by their labels, without importing pandas."""

from collections.abc import Callable, Sequence
from typing import Any

from banditfleet.common import checks

Names = tuple[str, ...]


class FeatureNames:
    """The first labels that an agent sees fix the order of its features.

    `differ` is told of labels that cannot be lined up, which then count by position.
    """

    def __init__(self, dim: int, known: Sequence[str], differ: Callable[[str], None]) -> None:
        self.known: Names = tuple(known)
        self._dim = dim
        self._numbered = tuple(map(str, range(dim)))
        self._differ = differ

    def aligned(self, name: str, value: Any) -> tuple[Any, Names]:
        """`value` with its features in order, and the names to `adopt` if it proves valid."""
        if isinstance(value, list | tuple):
            if not _holds_labels(value):
                return value, self.known
            scratch = FeatureNames(self._dim, self.known, self._differ)
            items = []
            for item in value:
                if hasattr(item, "columns"):
                    item = checks.in_order_of(value[0], item, name, self._differ)
                item, names = scratch.aligned(name, item)
                scratch.adopt(names)
                items.append(item)
            return items, scratch.known
        labels = value.columns if hasattr(value, "columns") else checks.index_of(value)
        if labels is None or len(labels) != self._dim:
            return value, self.known
        given, known = tuple(map(str, labels)), self.known
        if sorted(given) == sorted(known) and len({*known}) == self._dim:
            position = {label: index for index, label in enumerate(given)}
            return checks.floats(name, value)[..., [position[label] for label in known]], known
        # The numbers that pandas gives to unlabelled data name nothing.
        if known in ((), self._numbered):
            return value, given
        if given not in (known, self._numbered):
            self._differ(f"the labels of {name} are {given!r:.200}, not {known!r:.200}")
        return value, known

    def adopt(self, names: Names) -> None:
        self.known = names


def _holds_labels(value: Any) -> bool:
    """Looks at each item, but down the first only: long lists of plain numbers are common."""
    if not isinstance(value, list | tuple):
        return hasattr(value, "columns") or checks.index_of(value) is not None
    if not value or isinstance(value[0], float | int):
        return False
    return _holds_labels(value[0]) or any(hasattr(item, "iloc") for item in value)
