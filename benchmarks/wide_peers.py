"""Four other learners, each given a table's columns in the form that it takes best.

Each is a function from a table's context and rewards to the actions that it played, on seed 0.
They have two advantages over a live learner: numbers are standardised and words are picked on the
whole table, and rewards are scaled to at most 1.
"""

import random
import re
from functools import partial

import numpy as np
import pandas as pd

LIBRARIES = ("lightgbm", "scikit-learn", "vowpalwabbit")
SEED = 0
MAX_CATEGORY_VALUES, MAX_WORDS = 100, 200
# A column is free text if it has more values than this, and more than this share contain a space.
TEXT_VALUES, TEXT_SHARE = 500, 0.4
BOOSTING_ROUNDS = 30
LIGHTGBM_OPTIONS = {
    "verbose": -1,
    "num_threads": 1,
    "num_leaves": 15,
    "learning_rate": 0.15,
    "min_data_in_leaf": 5,
    "min_data_per_group": 3,
    "cat_smooth": 3,
    "lambda_l2": 1,
    "max_bin": 63,
}


def prepared(context):
    """Standardised numbers, categories and free text, as three frames."""
    context = context.copy()
    for name in context.select_dtypes(exclude=["number", "bool"]):
        if context[name].astype(str).str.match(r"\d{4}-\d\d-\d\d").all():
            when = pd.to_datetime(context.pop(name)).dt
            context = context.assign(**{f"{name}_hour": when.hour, f"{name}_month": when.month})
    numbers = context.select_dtypes(["number", "bool"]).astype(float)
    strings = context.drop(columns=list(numbers)).fillna("NA").astype(str)
    text = [
        name
        for name, column in strings.items()
        if column.nunique() > TEXT_VALUES and column.str.contains(" ").mean() > TEXT_SHARE
    ]
    standardised = ((numbers - numbers.mean()) / numbers.std().replace(0, 1)).clip(-5, 5)
    return standardised, strings.drop(columns=text), strings[text]


def bags_of_words(text):
    """For each text column, a matrix of which of its commonest words each row has."""
    from sklearn.feature_extraction.text import CountVectorizer

    vectorizer = CountVectorizer(max_features=MAX_WORDS, binary=True)
    return [vectorizer.fit_transform(text[name]).toarray() for name in text]


def one_hot(column):
    commonest = column.value_counts().index[:MAX_CATEGORY_VALUES]
    return pd.get_dummies(column.where(column.isin(commonest)))


def linucb(context, rewards):
    """LinUCB with a model for each action, at MABWiser's defaults: α = 1 and λ = 1."""
    numbers, categories, text = prepared(context)
    indicators = [one_hot(categories[name]) for name in categories]
    columns = [np.ones(len(context)), numbers.fillna(0), *indicators, *bags_of_words(text)]
    rows = np.column_stack(columns).astype(float)
    action_count, width = rewards.shape[1], rows.shape[1]
    inverses = np.tile(np.eye(width), (action_count, 1, 1))
    moments = np.zeros((action_count, width))
    actions = []
    for row, outcomes in zip(rows, rewards, strict=True):
        solved = inverses @ row
        bounds = (solved * moments).sum(axis=1) + np.sqrt(np.maximum(solved @ row, 0))
        action = int(np.argmax(bounds))
        # The Sherman-Morrison update.
        inverses[action] -= np.outer(solved[action], solved[action] / (1 + solved[action] @ row))
        moments[action] += row * outcomes[action]
        actions.append(action)
    return actions


def vowpal_wabbit(flags, context, rewards):
    """It hashes its features, so it gets every category value and every word."""
    from vowpalwabbit import Workspace

    model = Workspace(f"--cb_explore_adf --quiet -b 20 -q sa {flags}")
    rng, actions = random.Random(SEED), []
    frames = [frame.to_numpy() for frame in prepared(context)]
    for numbers, categories, texts, outcomes in zip(*frames, rewards, strict=True):
        features = [f"n{i}:{value:.5g}" for i, value in enumerate(numbers) if not np.isnan(value)]
        features += [f"c{i}=" + re.sub(r"\W", "_", value) for i, value in enumerate(categories)]
        features += sorted({word for text in texts for word in re.findall("[a-z]+", text.lower())})
        lines = ["shared |s " + " ".join(features), *(f"|a a{i}" for i in range(len(outcomes)))]
        probabilities = model.predict(lines)
        action = rng.choices(range(len(probabilities)), probabilities)[0]
        lines[action + 1] = f"0:{-outcomes[action]}:{probabilities[action]} {lines[action + 1]}"
        model.learn(lines)
        actions.append(action)
    return actions


def boosted_prediction(rows, rewards, category_count, next_rows):
    """One action's predicted rewards, raised as if it had once earned the most possible."""
    import lightgbm

    if len(rewards) > 10 and rewards.std():
        data = lightgbm.Dataset(rows, rewards, categorical_feature=list(range(category_count)))
        model = lightgbm.train(LIGHTGBM_OPTIONS, data, BOOSTING_ROUNDS)
        predicted = model.predict(next_rows, num_threads=1)
    else:
        predicted = np.full(len(next_rows), rewards.mean())
    return predicted + (1 - predicted) / (len(rewards) + 1)


def inverse_gap_draws(predicted, seen, rng):
    """An action for each row of predictions, by SquareCB's rule (Foster and Rakhlin 2020)."""
    row_count, action_count = predicted.shape
    gaps = predicted.max(axis=1, keepdims=True) - predicted
    probabilities = 1 / (action_count + 3 * np.sqrt(action_count * seen) * gaps)
    probabilities[np.arange(row_count), gaps.argmin(axis=1)] += 1 - probabilities.sum(axis=1)
    drawn = (probabilities.cumsum(axis=1) < rng.random((row_count, 1))).sum(axis=1)
    return np.minimum(drawn, action_count - 1)


def boosted_trees(context, rewards):
    """LightGBM for each action, refitted as the data grows by a tenth, after five tries of each."""
    numbers, categories, text = prepared(context)
    codes = [pd.factorize(categories[name])[0] for name in categories]
    rows = np.column_stack([*codes, numbers, *bags_of_words(text)]).astype(float)
    action_count, rng = rewards.shape[1], np.random.default_rng(SEED)
    actions = np.arange(5 * action_count) % action_count
    while (seen := len(actions)) < len(rows):
        next_rows, predicted = rows[seen : seen + max(seen // 10, 10)], []
        for action in range(action_count):
            played = np.flatnonzero(actions == action)
            earned = rewards[played, action]
            predicted.append(boosted_prediction(rows[played], earned, len(codes), next_rows))
        actions = np.r_[actions, inverse_gap_draws(np.transpose(predicted), seen, rng)]
    return actions


PEERS = {
    "linucb": linucb,
    "vw-squarecb": partial(vowpal_wabbit, "--squarecb --gamma_scale 1000"),
    "vw-regcb": partial(
        vowpal_wabbit, "--regcbopt --mellowness 0.01 --cb_min_cost -1 --cb_max_cost 0"
    ),
    "lightgbm": boosted_trees,
}
