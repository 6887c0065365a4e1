"""The lists that a client makes by itself, while the service is away."""

import socket

import pytest

from banditfleet.client import Client, InputError, UnreachableError
from banditfleet.common.limits import MAX_SLOTS


@pytest.fixture
def url():
    """A port that refuses connections."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"


@pytest.mark.parametrize(
    ("fallback", "arguments", "expected"),
    [
        (list("abcd"), {}, "abc"),
        ("a", {}, "a"),
        ("c", {"actions": list("abcd")}, "cab"),
        (list("xb"), {"actions": list("abcd")}, "bac"),
        (list("abc"), {"own": list("cd")}, "cda"),
        (list("abc"), {"pinned": {"a": 2, 7: 0}}, "7ba"),
        (list("abc"), {"barred": {"a": (0, 1)}}, "bca"),
        (list("abc"), {"barred": {"c": 2}}, "acb"),
        (list("abc"), {"barred": {"c": 2}, "pinned": {"b": 1}}, "cba"),
        ("a", {"pinned": {"b": 2}}, "a"),
    ],
)
def test_a_fallback_list_keeps_to_pins_and_bars(url, fallback, arguments, expected):
    client = Client(url, timeout=0.01, fallback=fallback)
    choices = client.choose_list({}, **arguments)
    assert [(choice.slot, choice.action) for choice in choices] == list(enumerate(expected))
    assert all(choice.fallback and not client.observe(choice.id, 1, cost=1) for choice in choices)


def test_choose_takes_the_first_fallback_on_offer(url):
    client = Client(url, timeout=0.01, fallback=["a", "b"])
    assert [client.choose({}, offer).action for offer in (None, ["c", "b"], ["c"])] == list("abc")


def test_with_no_fallback_it_raises(url):
    with pytest.raises(UnreachableError):
        Client(url, timeout=0.01).choose_list({}, actions=list("abc"))
    with pytest.raises(InputError, match="fallback must have an action"):
        Client(url, fallback=[])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"slots": 0}, f"slots must be a whole number from 1 to {MAX_SLOTS}"),
        ({"actions": list("ab")}, "3 slots need as many actions, and 2 are on offer"),
        ({"slots": list("abc")}, "slots must be a whole number"),
        ({"pinned": ["a"]}, "pinned must be a dict"),
        ({"pinned": {"a": 3}}, "pinned 'a' must be a whole number from 0 to 2, not 3"),
        ({"pinned": {"a": 1, "b": 1}}, "two actions are pinned to slot 1"),
        ({"pinned": {"a": 1}, "barred": {"a": [1]}}, "both pinned to slot 1 and barred"),
        ({"barred": {"a": "top"}}, "barred to 'a' must be a whole number"),
        ({"own": "a"}, "own must be a list"),
        ({"own": ["x"], "actions": list("abc")}, "own has 'x', which is not on offer"),
        ({"pinned": {"x": 0}, "actions": list("abc")}, "pinned has 'x', which is not on offer"),
    ],
)
def test_an_outage_hides_no_mistake(url, arguments, cause):
    with pytest.raises(InputError, match=cause):
        Client(url, timeout=0.01, fallback="a").choose_list({}, **arguments)
