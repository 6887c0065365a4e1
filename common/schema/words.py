"""Splits text into tokens, in any script and with no dictionary."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise

MAX_TOKENS = 256
# Only this much of a text is read, so that a huge value cannot hold up a decision.
_MAX_CHARACTERS = 20_000
# Cutting a word short is a stemmer for every language: "deliver" and "delivery" become one token.
_STEM_LETTERS = 5
_ASCII_TOKEN = re.compile(rf"(?<![a-z])[a-z]{{1,{_STEM_LETTERS}}}|[0-9]+|[!-/:-@\[-`{{-~]")
# Soft hyphens, joiners, marks of direction and variation selectors change only how text is drawn.
_INVISIBLE = re.compile("[\u00ad\u200c-\u200f\u2060\ufe00-\ufe0f\ufeff]")
# Scripts that put no spaces between words. Korean has spaces, but joins particles to its words.
WITHOUT_SPACES = re.compile(
    "["
    "\u0e00-\u0eff"  # Thai and Lao
    "\u1000-\u109f"  # Burmese
    "\u1780-\u17ff"  # Khmer
    "\u3005-\u3007\u3040-\u30ff\u31f0-\u31ff"  # Japanese kana and marks of repetition
    "\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"  # Chinese characters
    "\u1100-\u11ff\uac00-\ud7af"  # Korean
    "]"
)
# These two match a text's character classes, as `_CharacterClasses` gives them.
_TOKEN = re.compile(rf"(?P<stem>(?:LM*){{1,{_STEM_LETTERS}}})[LM]*|(?P<run>U[UM]*)|D+|P")
_CHARACTER = re.compile("UM*")


class _CharacterClasses(dict[int, str]):
    """A table for `str.translate`, since the `re` module does not know Unicode's categories.

    L is a letter, U a letter of a script without spaces, M a combining mark, D a digit,
    P a punctuation mark or symbol, and a space anything else.
    """

    def __missing__(self, code: int) -> str:
        category = unicodedata.category(character := chr(code))[0]
        if category in "LN" and WITHOUT_SPACES.match(character) and not character.isdigit():
            found = "U"
        else:
            found = {"L": "L", "M": "M", "N": "D", "P": "P", "S": "P"}.get(category, " ")
        if category != "C":  # Most code points are unassigned, and would only fill the table.
            self[code] = found
        return found


_CLASSES = _CharacterClasses()


def folded(text: str) -> str:
    """The form in which spellings that differ in case, width or outer spaces are equal."""
    if text.isascii():
        return text.strip().lower()
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold()).strip()


def text_tokens(text: str) -> list[str]:
    """The distinct tokens of a text, in order of first appearance.

    >>> text_tokens("Delivery in 24 hours? Delivered!")
    ['deliv', 'in', '24', 'hours', '?', '!']
    """
    text = folded(text[:_MAX_CHARACTERS])
    tokens = _ASCII_TOKEN.findall(text) if text.isascii() else _tokens_in_any_script(text)
    return list(dict.fromkeys(tokens))[:MAX_TOKENS]


def _tokens_in_any_script(text: str) -> Iterator[str]:
    text = _INVISIBLE.sub("", text)
    classes = text.translate(_CLASSES)
    for match in _TOKEN.finditer(classes):
        if match["run"]:
            found = _CHARACTER.finditer(classes, *match.span())
            characters = [text[each.start() : each.end()] for each in found]
            yield characters[0]
            for previous, character in pairwise(characters):
                yield character
                yield previous + character
        else:
            yield text[match.start() : match.end("stem" if match["stem"] else 0)]
