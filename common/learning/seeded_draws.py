"""Random draws that follow from a seed alone, so that a decision needs no generator's state."""

from collections.abc import Sequence

# The mask that keeps SplitMix64's arithmetic to 64 bits.
_WORD = 2**64 - 1


def uniform(seed: Sequence[int]) -> float:
    """A number in [0, 1) that follows from the seed alone, by SplitMix64 (Steele et al. 2014)."""
    word = 0
    for part in seed:
        word = (word + part + 0x9E3779B97F4A7C15) & _WORD
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & _WORD
        word = (word ^ word >> 27) * 0x94D049BB133111EB & _WORD
        word ^= word >> 31
    return (word >> 11) / 2**53


def draw(probabilities: list[float], seed: Sequence[int]) -> int:
    """An index drawn with these probabilities, which follows from the seed alone."""
    left = uniform(seed)
    for index, probability in enumerate(probabilities):
        if (left := left - probability) < 0:
            return index
    return probabilities.index(max(probabilities))
