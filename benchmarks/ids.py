"""Resident memory while a Bandit meets two million distinct ids."""

from harness import show  # isort: skip

import argparse
import gc
import random

import psutil

from banditfleet.agent import Bandit, Schema

CLICK_RATES = {"plain": 0.1, "coupon": 0.2, "video": 0.15}
READINGS = 10


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ids", type=int, default=2_000_000)
    parser.add_argument("--visits", type=int, default=1, help="decisions for each id")
    arguments = parser.parse_args()

    rng, records, seen = random.Random(0), [], 0
    with Bandit(Schema({"user": "id"}, list(CLICK_RATES)), seed=0) as bandit:
        for reading in range(READINGS + 1):
            while seen < arguments.ids * reading // READINGS:
                for _ in range(arguments.visits):
                    choice = bandit.choose({"user": f"user-{seen}"})
                    bandit.observe(choice.id, float(rng.random() < CLICK_RATES[choice.action]))
                seen += 1
            gc.collect()
            megabytes = psutil.Process().memory_info().rss / 1e6
            records.append({"distinct ids": seen, "resident MB": f"{megabytes:.1f}"})
    show(records)


if __name__ == "__main__":
    main()
