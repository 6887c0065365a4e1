"""Routing prompts among four language models on a budget: score against cost.

The table has a `prompt`, and each model's `score_*` and `cost_*`. A router sees the prompt, and
then the score and the cost of the model that it chose. docs/routing.md credits the table.
"""

from harness import show  # isort: skip

import argparse
import csv
import itertools
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from banditfleet.agent import Bandit, Schema

MAIN_BUDGET = 0.0003
BUDGETS = 0.0001, 0.0002, MAIN_BUDGET, 0.0005, 0.001, 0.003
# From the middle of the table on, one model's costs are multiplied by a factor.
PRICE_CHANGES = [
    ("mistral-large-2512", 10),
    ("llama-3.1-8b-instruct", 10),
    ("mistral-large-2512", 0.1),
    ("gemini-2.5-pro", 0.1),
]
# A router has this many decisions to adapt to a new price, and its cost is taken over as many.
WINDOW = 500

# What paretobandit needs: its names of the models, and dollars for a million tokens in and out.
# The first three are those that it ships.
PEER_MODELS = {
    "llama-3.1-8b-instruct": ("meta-llama/llama-3.1-8b-instruct", 0.1, 0.1),
    "mistral-large-2512": ("mistralai/mistral-large-2512", 0.5, 1.5),
    "gemini-2.5-pro": ("google/gemini-2.5-pro", 1.25, 10.0),
    "gemini-2.5-flash": ("google/gemini-2.5-flash", 0.3, 2.5),
}
PEER_ENCODER, PEER_TOKENS = "Xenova/all-MiniLM-L6-v2", 256


class Table(NamedTuple):
    prompts: list[str]
    models: list[str]
    # By prompt and model.
    scores: np.ndarray
    costs: np.ndarray


def read_table(path):
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    models = [name.removeprefix("score_") for name in rows[0] if name.startswith("score_")]
    scores, costs = (
        np.array([[float(row[f"{kind}_{model}"]) for model in models] for row in rows])
        for kind in ("score", "cost")
    )
    return Table([row["prompt"] for row in rows], models, scores, costs)


def best_mixture(table, budget):
    """The best score with the prompt ignored, in hindsight. Two models are always enough."""
    points = list(zip(table.costs.mean(axis=0), table.scores.mean(axis=0), strict=True))
    scores = [score for cost, score in points if cost <= budget]
    for cheap, dear in itertools.combinations(sorted(points), 2):
        if cheap[0] < budget < dear[0]:
            scores.append(np.interp(budget, *zip(cheap, dear, strict=True)))
    return float(max(scores))


@contextmanager
def banditfleet(table, budget, seed):
    """A router: given a row, it returns a model and a function that takes the score and cost."""
    with Bandit(Schema({"prompt": "text"}, table.models), budget=budget, seed=seed) as bandit:

        def route(row):
            choice = bandit.choose({"prompt": table.prompts[row]})
            return choice.action, lambda score, cost: bandit.observe(choice.id, score, cost=cost)

        yield route


@contextmanager
def paretobandit(table, budget, seed, *, features, priors):
    """Set up as in the package's own demo, with the settings that it ships for each start."""
    from pareto_bandit import BanditRouter, config
    from pareto_bandit.budget_pacer import BudgetPacer
    from pareto_bandit.feature_service import FeatureService
    from pareto_bandit.storage import EphemeralContextStore

    settings = config.BEST_K3_HPARAMS if priors else config.BEST_K3_TABULA_RASA_HPARAMS
    router = BanditRouter.create(
        model_registry={
            name: {"model_id": name, "input_cost_per_m": read, "output_cost_per_m": written}
            for name, read, written in PEER_MODELS.values()
        },
        feature_service=FeatureService.for_precomputed(features.shape[1]),
        context_store=EphemeralContextStore(),
        priors="warmup" if priors else "none",
        prior_n_effective=settings["prior_n_effective"],
        alpha=settings["alpha"],
        forgetting_factor=settings["forgetting_factor"],
        cost_penalty=0.0,
        budget_pacer=BudgetPacer(budget),
        bandit_seed=seed,
    )
    ours = {theirs: model for model, (theirs, *_) in PEER_MODELS.items()}

    def route(row):
        name, log = router.route(features[row])

        def report(score, cost):
            log.cost_usd = cost
            router.process_feedback(log.request_id, reward=score)

        return ours[name], report

    yield route


def peer_features(prompts, cache):
    """paretobandit's default encoder, run through ONNX, and then its shipped projection."""
    from pareto_bandit.config import DEFAULT_PCA_PATH
    from pareto_bandit.feature_service import FeatureService

    vectors = np.load(cache) if cache and cache.exists() else embedded(prompts)
    if cache:
        np.save(cache, vectors)
    service = FeatureService(
        custom_encoder=dict(zip(prompts, vectors, strict=True)).__getitem__,
        embedding_dim=vectors.shape[1],
        pca_path=DEFAULT_PCA_PATH,
    )
    return np.array([service.extract_features(prompt) for prompt in prompts])


def embedded(prompts):
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(PEER_ENCODER, "tokenizer.json"))
    tokenizer.no_padding()
    tokenizer.enable_truncation(PEER_TOKENS)
    session = onnxruntime.InferenceSession(hf_hub_download(PEER_ENCODER, "onnx/model.onnx"))
    vectors = []
    for prompt in prompts:
        ids = np.array([tokenizer.encode(prompt).ids])
        inputs = {"input_ids": ids, "attention_mask": 0 * ids + 1, "token_type_ids": 0 * ids}
        vectors.append(session.run(None, inputs)[0][0].mean(axis=0))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def run(router, table, budget, seed, change=None):
    """Each decision's score and cost, in one pass over the prompts in the seed's order."""
    order = np.random.default_rng(seed).permutation(len(table.prompts))
    results = []
    with router(table, budget, seed) as route:
        for step, row in enumerate(order.tolist()):
            model, report = route(row)
            column = table.models.index(model)
            score, cost = table.scores.item(row, column), table.costs.item(row, column)
            if change and model == change[0] and step >= len(order) // 2:
                cost *= change[1]
            report(score, cost)
            results.append((score, cost))
    return np.array(results).T


def spread(values, digits):
    return f"{np.mean(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def against_budget(routers, table, budgets, seeds):
    for budget, (name, router) in itertools.product(budgets, routers.items()):
        runs = [run(router, table, budget, seed) for seed in seeds]
        scores, costs = np.mean(runs, axis=2).T
        yield {
            "budget": budget,
            "router": name,
            "score": spread(scores, 4),
            "cost over budget": spread(costs / budget, 3),
            "best mixture": f"{best_mixture(table, budget):.4f}",
        }


def after_price_changes(router, table, seeds):
    middle = len(table.prompts) // 2
    for change in PRICE_CHANGES:
        runs = np.array([run(router, table, MAIN_BUDGET, seed, change) for seed in seeds])
        scores, costs = runs[:, 0, middle:], runs[:, 1, middle:] / MAIN_BUDGET
        yield {
            "change": "{} × {}".format(*change),
            f"cost over budget, first {WINDOW}": spread(costs[:, :WINDOW].mean(axis=1), 2),
            f"next {WINDOW}": spread(costs[:, WINDOW : 2 * WINDOW].mean(axis=1), 2),
            "the rest": spread(costs[:, 2 * WINDOW :].mean(axis=1), 2),
            "score since": f"{scores.mean():.3f}",
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, help="prompts.csv")
    parser.add_argument("--budgets", type=float, nargs="*", default=BUDGETS)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--prices", action="store_true", help="also change a price halfway")
    parser.add_argument("--peer", action="store_true", help="run paretobandit instead")
    parser.add_argument("--embeddings", type=Path, help="a .npy file that keeps the peer's")
    arguments = parser.parse_args()

    table, seeds = read_table(arguments.table), range(arguments.seeds)
    routers = {"banditfleet": banditfleet}
    if arguments.peer:
        peer = partial(paretobandit, features=peer_features(table.prompts, arguments.embeddings))
        routers = {
            "paretobandit, cold": partial(peer, priors=False),
            "paretobandit, with its priors": partial(peer, priors=True),
        }
    if arguments.budgets:
        show(list(against_budget(routers, table, arguments.budgets, seeds)))
    if arguments.prices and not arguments.peer:
        show(list(after_price_changes(banditfleet, table, seeds)))


if __name__ == "__main__":
    main()
