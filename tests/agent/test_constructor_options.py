"""Options are declared once, and still behave like parameters of each constructor."""

import inspect
import pydoc

import pytest

from banditfleet.agent import Agent, Bandit

CONSTRUCTORS = [
    (Agent, 1),
    (Agent.connect, 2),
    (Agent.load, 1),
    (Bandit, 1),
    (Bandit.connect, 2),
    (Bandit.load, 1),
]


@pytest.mark.parametrize(("constructor", "arguments"), CONSTRUCTORS)
def test_a_misspelt_option_is_named(constructor, arguments):
    expected = rf"{constructor.__qualname__}\(\) .* 'max_aeg' \(did you mean 'max_age'"
    with pytest.raises(TypeError, match=expected):
        constructor(*[None] * arguments, max_aeg=1)


@pytest.mark.parametrize("constructor", [constructor for constructor, _ in CONSTRUCTORS])
def test_help_shows_each_option_with_its_type_and_default(constructor):
    seed = inspect.signature(constructor).parameters["seed"]
    assert (seed.kind, seed.annotation, seed.default) == (seed.KEYWORD_ONLY, int | None, None)
    assert "max_pending: int = 100000" in pydoc.render_doc(constructor)


def test_an_option_of_another_constructor_is_refused():
    with pytest.raises(TypeError, match="'min_upload'"):
        Bandit(None, min_upload=5)
