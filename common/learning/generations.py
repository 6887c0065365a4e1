"""Tells whether an observation that was learned earlier is still in a site's totals.

A block's sums are dropped when its action is retired or makes room, and replaced when a site starts
over or turns out to be an old backup. Taking an earlier observation out of the sums would then be
wrong. So each observation is stored with its block's generation, which any such event ends.
"""

import secrets
from collections.abc import Iterable, Mapping
from typing import Any

# The generation of an observation that went into no sums.
NO_GENERATION = 0
# Few enough for any reader of JSON to take exactly.
_RANDOM_BITS = 50


class Generations:
    """`record` is what `record()` gave, or empty."""

    def __init__(self, record: Mapping[str, Any]) -> None:
        # It starts at random, so that a site that starts afresh repeats none of its old ones.
        self._next = int(record.get("next") or secrets.randbits(_RANDOM_BITS) + 1)
        self._of_block = {key: int(each) for key, each in record.get("blocks", {}).items()}

    def record(self) -> dict[str, Any]:
        return {"next": self._next, "blocks": dict(self._of_block)}

    def of(self, key: str) -> int:
        """The generation that an observation of this block would have now."""
        return self._of_block.get(key, self._next)

    def holds(self, key: str, generation: int) -> bool:
        return self._of_block.get(key) == generation

    def begin(self, key: str) -> None:
        """The block has an observation."""
        self._of_block.setdefault(key, self._next)

    def end(self, keys: Iterable[str] | None = None) -> None:
        """These blocks' sums are gone; by default, those of all."""
        for key in list(self._of_block) if keys is None else keys:
            self._of_block.pop(key, None)
        self._next += 1
