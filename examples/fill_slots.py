"""Fill a page's three slots, of which the lower ones are seen less often."""

import random
from collections import Counter

from banditfleet.agent import Bandit, Schema

# What the bandit has to find out: each story's click rate when seen, and how often a slot is seen.
CLICK_RATE = {"weather": 0.15, "sport": 0.6, "recipes": 0.1, "politics": 0.35, "ad": 0.8}
SEEN = [1.0, 0.6, 0.3]

rng = random.Random(0)
bandit = Bandit(Schema({"device": ["mobile", "pc"]}, actions=list(CLICK_RATE)), seed=0)

pages = Counter()
for _visit in range(2000):
    visitor = {"device": rng.choice(["mobile", "pc"])}
    page = bandit.choose_list(visitor, slots=3, barred={"ad": 0})
    pages[", ".join(choice.action for choice in page)] += 1
    for choice in page:
        clicked = rng.random() < SEEN[choice.slot] * CLICK_RATE[choice.action]
        bandit.observe(choice.id, float(clicked))

print("usual page:", max(pages, key=pages.get))
print("slots seen:", ", ".join(f"{weight:.2f}" for weight in bandit.status().slot_weights))
