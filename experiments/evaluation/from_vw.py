"""Reads Vowpal Wabbit's text format for contextual bandits.

With `--cb`, a decision is one line: `action:cost:probability 'tag |namespace:weight feature:value`.
With `--cb_adf`, it is a block of lines that a blank one ends: a `shared` line if there is context,
then a line for each action, of which the one that was played has the label.
"""

import math
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from banditfleet.common.errors import InputError
from banditfleet.experiments.evaluation.log_files import LogFormat, text_of
from banditfleet.experiments.evaluation.logs import Log
from banditfleet.experiments.evaluation.vw_examples import (
    Examples,
    Features,
    field_name,
    short_name,
)

_UNLABELLED = "examples have no label of the form action:cost:probability, and are left out"
_WEIGHTED = "labels are followed by an importance weight, which is not used, as with vw --cb"
_OTHER_PROBLEMS = {"ccb", "slates", "ca"}


class _Line(NamedTuple):
    number: int
    # What stands before the first bar: the label's words, and the tag.
    words: list[str]
    tag: str
    # What follows that bar; None if the line has no bar.
    features: str | None

    @property
    def is_shared(self) -> bool:
        return self.words[:1] == ["shared"]

    @property
    def labels(self) -> list[str]:
        return [word for word in self.words if ":" in word]


def read_vw_text(files: Iterable[Path], encoding: str | None) -> Log:
    examples = Examples(LogFormat.VW_TEXT.value)
    for file in files:
        blocks = list(_blocks(file, text_of(file, encoding).split("\n")))
        multiline = _is_multiline(blocks)
        for block in blocks if multiline else ([line] for lines in blocks for line in lines):
            try:
                if any(line.features is None for line in block):
                    raise ValueError("there is no | between the label and the features")
                if not any(line.labels for line in block):
                    examples.remarks[_UNLABELLED] += 1
                elif multiline:
                    _add_block(examples, block)
                else:
                    _add_line(examples, block[0])
            except ValueError as error:
                examples.damaged(file, block[0].number, error)
    return examples.log()


def _blocks(file: Path, lines: Iterable[str]) -> Iterator[list[_Line]]:
    block: list[_Line] = []
    for number, text in enumerate(lines, 1):
        if text.startswith("#"):
            continue
        line = _split(number, text) if text.strip() else None
        if block and (line is None or line.is_shared):
            yield block
            block = []
        if line:
            if len(line.words) > 1 and line.words[0] in _OTHER_PROBLEMS:
                raise InputError(
                    f"{file}, line {number}: this is a log of slots or of continuous actions "
                    f"({line.words[0]}), but only those of --cb and --cb_adf can be read"
                )
            block.append(line)
    if block:
        yield block


def _split(number: int, text: str) -> _Line:
    start, bar, features = text.partition("|")
    words, tag = start.split(), ""
    if words and (words[-1].startswith("'") or not start[-1].isspace()):
        # A word that touches the bar is a tag, unless it can only have been meant as the label.
        is_label = words[-1] == "shared" or _is_number(words[-1].partition(":")[2].split(":")[0])
        if len(words) > 1 or words[-1].startswith("'") or not is_label:
            tag = words.pop().removeprefix("'")
    return _Line(number, words, tag, features if bar else None)


def _is_multiline(blocks: list[list[_Line]]) -> bool:
    """With `--cb`, nearly every line has a label; with `--cb_adf`, one in each block has."""
    if any(block[0].is_shared for block in blocks):
        return True
    labels = [sum(bool(line.labels) for line in block) for block in blocks if len(block) > 1]
    return 2 * sum(count <= 1 for count in labels) > len(labels)


def _add_line(examples: Examples, line: _Line) -> None:
    """Words beside the label, as in `1 2:0:0.5 4`, are the other actions that were on offer."""
    if len(line.labels) > 1:
        raise ValueError("more than one action has a cost")
    played, cost, probability = _label(line.labels[0])
    others = [word for word in line.words if ":" not in word]
    if played.isdecimal():
        if any(_is_number(word) and not word.isdecimal() for word in others):
            examples.remarks[_WEIGHTED] += 1
        others = list(filter(str.isdecimal, others))
    names = dict.fromkeys(str(int(n)) if n.isdecimal() else n for n in (played, *others))
    actions = [(short_name(name), Features()) for name in names]
    examples.add(_features(line), actions, 0, (cost, probability), all_on_offer=not others)


def _add_block(examples: Examples, block: list[_Line]) -> None:
    """The label's line is the action that was played. The number in the label means nothing."""
    context = _features(block[0]) if block[0].is_shared else Features()
    lines = block[block[0].is_shared :]
    labels = [(position, label) for position, line in enumerate(lines) for label in line.labels]
    if len(labels) != 1:
        raise ValueError(f"{len(labels)} actions have a cost, where one must")
    [(played, label)] = labels
    features = list(map(_features, lines))
    names = [line.tag for line in lines]
    if not all(names) or len({*names}) < len(names):
        names = list(map(_name_by_features, range(1, len(lines) + 1), lines, features))
    actions = list(zip(map(short_name, names), features, strict=True))
    examples.add(context, actions, played, _label(label)[1:])


def _name_by_features(position: int, line: _Line, features: Features) -> str:
    """`|item article=sports` is called "sports". Several features are all in the name."""
    words = [word for listed in features.words.values() for word in listed]
    if len(words) == 1 and not features.amounts:
        return words[0]
    written = [word for part in (line.features or "").split("|") for word in _namespace(part)[1]]
    return " ".join(sorted(written)) or str(position)


def _label(word: str) -> tuple[str, float, float]:
    action, *numbers = word.split(":")
    if not action or len(numbers) > 2 or not all(map(_is_number, numbers)):
        raise ValueError(f"{word!r:.60} is not a label of the form action:cost:probability")
    return action, float(numbers[0]), float(numbers[1]) if numbers[1:] else math.nan


def _namespace(part: str) -> tuple[str, list[str]]:
    """Its name, which touches the bar and may have a weight, and its features."""
    words = part.split()
    return (words[0], words[1:]) if words and not part[0].isspace() else ("", words)


def _features(line: _Line) -> Features:
    found = Features()
    for part in (line.features or "").split("|"):
        heading, words = _namespace(part)
        namespace, _, stated = heading.partition(":")
        if stated and not _is_number(stated):
            raise ValueError(f"the weight of namespace {heading!r:.60} is not a number")
        weight, anonymous = float(stated or 1), 0
        for word in words:
            name, colon, value = word.partition(":")
            if colon and value.lower() == "nan":  # Vowpal Wabbit takes it as 0.
                continue
            if not name:
                name, anonymous = str(anonymous), anonymous + 1
            has_amount = bool(colon) and _is_number(value)
            if has_amount or weight != 1:
                key = field_name(namespace, name if has_amount else word)
                amount = weight * (float(value) if has_amount else 1)
                found.amounts[key] = found.amounts.get(key, 0.0) + amount
                continue
            key, mark, value = word.partition("=" if "=" in name else ":")
            group = field_name(namespace, key) + "=" if mark and key else namespace
            listed = found.words.setdefault(sys.intern(group), [])
            listed.append(sys.intern(value if mark and key else word))
    return found


def _is_number(text: str) -> bool:
    try:
        return "_" not in text and math.isfinite(float(text))
    except ValueError:
        return False
