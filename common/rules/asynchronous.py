"""The idea of FedLinUCB and Async-LinUCB: exchange alone, when the unsent data says enough."""

from banditfleet.common.rules._rule import Rule

RULE = Rule(lambda now: now.unsent > 0 and now.gain > now.threshold, collective=False)
