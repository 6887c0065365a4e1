"""A sync rule of your own: wait twice as long each time, and only sync if there is news.

banditfleet run --sync examples/doubling_rule.py --out results/doubling
"""

# True: one agent's signal makes all agents sync. False: it exchanges alone.
COLLECTIVE = True


def should_sync(progress):
    return progress.round >= 2 * progress.last_sync and progress.gain > 0.05
