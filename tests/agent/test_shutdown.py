"""Signals, interruptions and exits in the service that embeds an agent."""

import itertools
import linecache
import logging
import shutil
import sys
import threading

import numpy as np
import pytest
from support.agents import SETTINGS, History
from support.processes import wait_for
from support.reference import ridge

from banditfleet.agent import Agent, StateError, UnknownDecisionError


def strike(number, callback, call):
    """Run `callback` at the nth line of our code in `call`, as a signal handler might run."""
    lines = itertools.count()

    def trace(frame, event, _argument):
        if not frame.f_globals["__name__"].startswith("banditfleet"):
            return None
        # A trace could strike between a with block and its exit. A signal cannot.
        source = linecache.getline(frame.f_code.co_filename, frame.f_lineno).lstrip()
        if event == "line" and not source.startswith("with ") and next(lines) == number:
            callback()
        return trace

    sys.settrace(trace)
    try:
        call()
    finally:
        sys.settrace(None)
    return next(lines) > number


def ctrl_c():
    raise KeyboardInterrupt


@pytest.mark.slow
@pytest.mark.parametrize("earlier", [1, 255], ids=["update", "rebuild"])
def test_an_interrupted_observe_counts_once_when_it_is_repeated(tmp_path, earlier):
    """With 255 before it, the observation also makes the learner fold its buffer into the sums."""
    features = [[1, 0, 1]] * earlier + [[0, 2, 0], [1, 1, 0]]
    expected = ridge(features, [1] * earlier + [3, 1])
    for number in itertools.count(step=1 if earlier == 1 else 2):
        folder, agent = tmp_path / "state", Agent(SETTINGS, state_dir=tmp_path / "state")
        for row in features[:earlier]:
            agent.observe(agent.choose([row]).id, 1.0)
        key, interrupted = agent.choose([[0, 2, 0]]).id, False
        try:
            strike(number, ctrl_c, lambda agent=agent, key=key: agent.observe(key, 3.0))
        except KeyboardInterrupt:
            interrupted = True
        try:
            agent.observe(key, 3.0)
        except UnknownDecisionError:
            assert agent.status().observations == earlier + 1
        agent.observe(agent.choose([[1, 1, 0]]).id, 1.0)
        assert agent.choose([[1, 1, 1]]).predicted_reward == pytest.approx(expected.sum())
        agent.close()
        with Agent(SETTINGS, state_dir=folder) as again:
            np.testing.assert_allclose([agent.theta, again.theta], [expected] * 2)
        shutil.rmtree(folder)
        if not interrupted:
            break
    assert number > 40


def test_a_signal_handler_may_close_the_agent(coordinator):
    agent, seen = Agent.connect(coordinator.address, SETTINGS), []
    History().feed(agent, 4)
    key = agent.choose([[1, 1, 1]]).id

    def handler():
        with pytest.raises(StateError, match="signal handler"):
            agent.sync()
        seen.append(agent.status().observations)
        agent.close(30)

    assert strike(30, handler, lambda: agent.observe(key, 1.0))
    agent.close(30)
    assert (seen, coordinator.observations()) == ([4], 5)


@pytest.mark.slow
@pytest.mark.parametrize("handler", ["agent.close(); sys.exit()", "sys.exit()"])
def test_sigterm_loses_nothing_even_without_close(spawn, coordinator, handler):
    script = f"""
import os, signal, sys
from banditfleet.agent import *
agent = Agent.connect({coordinator.address!r}, Settings(3, sync="never"), timeout=30)
def stop(*_):
    print(agent.status().observations)
    {handler}
signal.signal(signal.SIGTERM, stop)
agent.observe(agent.choose([[1, 1, 1]]).id, 1)
os.write(1, b"running ")  # In one piece, which the handler's line cannot split.
while True:
    agent.observe(agent.choose([[1, 1, 1]]).id, 1)
"""
    service = spawn("-c", script, program=[sys.executable])
    wait_for(lambda: "running" in service.output)
    service.terminate()
    accepted = int(service.finish().split()[-1])
    assert coordinator.observations() - accepted in (0, 1)


def test_a_stuck_log_handler_holds_up_no_decision(spawn, coordinator):
    stuck, freed, gave_up = threading.Event(), threading.Event(), threading.Event()

    class Stuck(logging.Handler):
        def emit(self, record):
            stuck.set()
            # Giving up lets a blocked decision through, so that the test fails and does not hang.
            if not freed.wait(10):
                gave_up.set()

    logger, handler = logging.getLogger("banditfleet"), Stuck(logging.ERROR)
    logger.addHandler(handler)
    try:
        with Agent.connect(coordinator.address, SETTINGS, timeout=30) as agent:
            assert not agent.status().refused
            spawn("delete-model", "default", "--yes", "--admin", coordinator.admin_address)
            assert stuck.wait(60)
            History().feed(agent, 3)
            assert not gave_up.is_set(), "the decisions waited for the log handler"
            freed.set()
            assert wait_for(lambda: agent.status().refused and agent.status()).observations == 3
    finally:
        logger.removeHandler(handler)
