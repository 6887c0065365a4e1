"""The synthetic, script and ratings worlds, users' own worlds, and the download."""

import functools
import gzip
import hashlib
import http.server
import threading
import zipfile

import numpy as np
import pytest
from support import reference
from support.processes import refusal, shared_data, succeed, summary_of

from banditfleet.agent import InputError
from banditfleet.experiments import Experiment, simulate
from banditfleet.worlds.rating_files import Reading, rating_files, read_ratings
from banditfleet.worlds.resolved import ResolvedExperiment
from banditfleet.worlds.synthetic import synthetic_world

_rng = np.random.default_rng(0)
RATINGS = [
    (u, 7 * i, _rng.integers(1, 11) / 2, 9 * 10**8 + u)
    for u in range(1, 25)
    for i in range(1, 16)
    if _rng.random() < 0.6
]
PEOPLE = [(u, 20 + u % 2 * 10 + u % 5, "MF"[u % 3 == 0], "writer", "00000") for u in range(1, 25)]
HEADER = "userId,movieId,rating,timestamp\n"


def lines(rows, separator):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


CLEAN = HEADER + lines(RATINGS, ",")


def actions(data, **changes):
    return (
        simulate(Experiment(world="ratings", data=data, rounds=30, **changes))
        .decisions["reward"]
        .tolist()
    )


def movielens_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("ml-100k/u.data", lines(RATINGS, "\t"))
        archive.writestr("ml-100k/u.user", lines(PEOPLE, "|"))
    return path


@pytest.mark.parametrize(("count", "dim"), [(10, 3), (2, 1), (50, 32)])
def test_the_synthetic_world_meets_the_papers_conditions(count, dim):
    world = synthetic_world(np.random.default_rng(dim), count, dim)
    means, norms = world.features @ world.theta, np.linalg.norm(world.features, axis=2)
    gaps = np.sort(means.max(axis=1, keepdims=True) - means)[:, 1:]
    assert np.linalg.norm(world.theta) == pytest.approx(1)
    for values, low, high in ((gaps, 0.2, 0.4), (norms, 0.5, 1), (means, 0, 1)):
        assert low - 1e-12 <= values.min() <= values.max() <= high + 1e-12


@pytest.mark.parametrize("contexts", ["shared", "independent"])
def test_a_seed_fixes_the_draws_whatever_the_agents_do(contexts):
    def best_rewards(**changes):
        decisions = simulate(Experiment(rounds=50, contexts=contexts, **changes)).decisions
        return decisions["reward"] + decisions["clairvoyant_regret"]

    for changes in ({"context": "hidden"}, {"preset": "tuned"}, {"sync": "never", "delay": 5}):
        np.testing.assert_allclose(best_rewards(), best_rewards(**changes))
    assert not np.allclose(best_rewards(), best_rewards(seed=1))
    spread = np.ptp(best_rewards(world_noise=0).reshape(50, 3), axis=1).max()
    assert (spread > 0.01) == (contexts == "independent")


def test_the_resolved_settings_repeat_a_run():
    first = simulate(Experiment(rounds=40, preset="tuned", context="hidden"))
    assert simulate(Experiment(**first.summary["settings"])).summary == first.summary


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"theta": np.ones(3)}, "theta has 3 entries, but features has dim 4"),
        ({"forecasts": np.ones((120, 6))}, "round 1 must be non-negative and sum to 1"),
        ({"contexts": np.full(120, 6)}, "from 0 to 5"),
        ({"contexts": np.zeros(7)}, r"shape \(120,\) or \(120, 2\)"),
        ({"noise": np.full((120, 2), np.nan)}, "finite"),
        ({"noise": np.array([{}], dtype=object)}, "pickled"),
        ({"noise_scale": [1, 2]}, "must be a number"),
        ({"theta_bound": None}, "has no theta_bound"),
        ({"format_version": 2}, "format 2"),
    ],
)
def test_a_bad_script_is_named(tmp_path, change, cause):
    path = tmp_path / "script.npz"
    arrays = reference.make_script(path, 2) | change
    np.savez(path, **{name: value for name, value in arrays.items() if value is not None})
    with pytest.raises(InputError, match=f"script.npz: .*{cause}"):
        simulate(Experiment(world="script", data=path))


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("x = (", "SyntaxError"),
        ("", "must define make_world"),
        ("def make_world(rng): return 3", "must return a World"),
        (
            "make_world = lambda _: world(theta=[1, 2], forecast=0)",
            "dimensions",
        ),
        (
            "make_world = lambda _: world(theta=[1], forecast=lambda *_: [-1])",
            "negative",
        ),
    ],
)
def test_a_bad_world_file_is_named(tmp_path, body, cause):
    (tmp_path / "mine.py").write_text(
        "from banditfleet.experiments import World\n"
        f"world = lambda **rest: World(features=[[[1]]], noise_scale=1, **rest)\n{body}\n"
    )
    with pytest.raises(InputError, match=f"mine.py.*{cause}"):
        simulate(Experiment(world=tmp_path / "mine.py"))


def test_settings_that_would_be_ignored_are_refused():
    for changes in (
        {"data": "ratings.csv"},
        {"calibrate": True},
        {"world": "script", "data": "script.npz", "world_noise": 0},
        {"size": 0},
        {"free_running": True, "sync": "paper"},
    ):
        with pytest.raises(InputError, match=r"does not apply|needs lockstep"):
            simulate(Experiment(**changes))


@pytest.mark.slow
def test_real_ratings_over_the_network(tmp_path):
    data = shared_data("ml-latest-small/ratings.csv")
    flags = "--world", "ratings", "--data", data, "--agents", 3, "--rounds", 1000
    succeed("run", *flags, "--out", tmp_path)
    summary = summary_of(tmp_path)
    assert (summary["data"]["rows"], summary["data"]["users"]) == (100_836, 610)
    assert summary["regret"] == simulate(Experiment(world="ratings", data=data)).summary["regret"]
    table = ResolvedExperiment(Experiment(world="ratings", data=data)).world.table
    assert (table.shape, table.min(), table.sum(axis=2).max()) == (
        (610, 100, 6),
        0,
        pytest.approx(1),
    )


def test_movielens_forms_agree_and_use_demographics(tmp_path):
    archive = movielens_zip(tmp_path / "ml.zip")
    zipfile.ZipFile(archive).extractall(tmp_path / "unpacked")
    (tmp_path / "ratings.dat").write_text(lines(RATINGS, "::"))
    (tmp_path / "users.dat").write_text(lines([(u, g, a, o, z) for u, a, g, o, z in PEOPLE], "::"))
    for form in ("unpacked", "unpacked/ml-100k", "unpacked/ml-100k/u.data", "ratings.dat"):
        assert actions(tmp_path / form) == actions(archive)
    cohorts = read_ratings(rating_files(archive), Reading()).cohorts
    assert np.flatnonzero(cohorts == cohorts[2]).tolist() == [2, 8, 14, 20]


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        ("Bewertungen für März\n\n" + CLEAN.replace(",", ";").replace(".", ",")).encode("cp1252"),
        ("sep=,\nRatings,,,\n,,,\n" + CLEAN.replace("\n", "\n\n") + "Source: us\n").encode(),
        lines(RATINGS[::-1], ",").encode(),
        lines(RATINGS, "  ").encode(),
        ("# user, item, rating\n" + CLEAN + "#1,6,4.0,9\n# a, b\nSource: us, 2023\n").encode(),
        (
            HEADER + lines([(f"u{u}" if u > 1 else "a", *rest) for u, *rest in RATINGS], ",")
        ).encode(),
        (
            " Rating , Movie ID,USER_ID\n"
            + lines([(r, f"{i}.0", f'"{u}"') for u, i, r, _ in RATINGS], ", ")
        ).encode(),
        (CLEAN + "1,999,NA,1\n" + CLEAN).encode(),
    ],
)
def test_ratings_as_people_save_them(tmp_path, saved):
    (tmp_path / "clean.csv").write_text(CLEAN)
    (tmp_path / "saved.csv").write_bytes(saved)
    assert actions(tmp_path / "saved.csv") == actions(tmp_path / "clean.csv")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        ("just some words\n", "no rows"),
        ("\0\1\2" * 9 + "x" * 99, "binary"),
        (HEADER + "1,2,3,4\n1,2\n2,2,3,4\n", "line 3: expected 4 fields, found 2"),
        (HEADER + "1,2,3,4\n1,2,3,5,4\n", "line 3: expected 4 fields, found 5"),
        (HEADER + "1,2,3,4\nbroken\n1,3,3,4\n", "line 3: 'broken' is not a row of 4 fields"),
        (HEADER + '1,2,3,4\n1,"3,3,4\n1,4,3,4\n', "line 3: unbalanced quotes"),
        ("1,2,oops\n1,3,4\n2,3,4\n", "line 1, column 3: 'oops' is not a number"),
        (HEADER + "1,2,3,4\n1,3,-1,4\n", "line 3, column rating: '-1' is negative"),
        ("8,2,2,9,1\n6,3,3,8,6\n", "5 columns and no header.*--user 1 --item 2 --rating 3"),
        (HEADER + "1,2,inf,4\n", "'inf' is not a number"),
        ("userId,movieId,timestamp\n1,2,3\n", "needs one rating column"),
        (HEADER + "1,2,3,4\n", "rank 6 needs"),
        ("0,5,7,3\n1,5,8,4\n2,6,7,1\n", "add a header"),
        ("5,7,881250949\n5,8,891717742\n", "add a header"),
        ("user,item,rating\nu1,i1,3\nu1,i2,3\nu2,i2", "line 4: expected 3 fields"),
    ],
)
def test_malformed_ratings_are_named(tmp_path, text, cause):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(InputError, match=f"r.csv.*{cause}"):
        actions(tmp_path / "r.csv")


@pytest.mark.parametrize(
    ("header", "order", "options"),
    [
        ("reviewerID,asin,overall,unixReviewTime", "uirt", {}),
        ("ISBN,User-ID,Book-Rating", "iur", {}),
        ("user_name,user_id,business_id,stars", "tuir", {}),
        ("wer,was,note", "uir", {"user": "wer", "item": "was", "rating": "note"}),
        ("score,user,item,liking", "tuir", {"rating": "liking"}),
        ("", "iurt", {"user": 2, "item": 1}),
        ("", "ttriu", {"user": 5, "item": 4, "rating": 3}),
    ],
)
def test_roles_come_from_the_header_or_from_options(tmp_path, header, order, options):
    (tmp_path / "clean.csv").write_text(CLEAN)
    rows = [[row["uirt".index(role)] for role in order] for row in RATINGS]
    (tmp_path / "saved.csv").write_text(f"{header}\n{lines(rows, ',')}")
    assert actions(tmp_path / "saved.csv", **options) == actions(tmp_path / "clean.csv")


def test_assumed_roles_are_stated_and_ids_are_text(tmp_path, caplog):
    (tmp_path / "r.csv").write_text("1,007,3\n1,7,4\n2,00712X,5\n2,7,1\n")
    notes = read_ratings([tmp_path / "r.csv"], Reading()).notes
    assert notes["items"] == 3
    assert "assuming user = column 1, item = column 2, rating = column 3" in caplog.text


def test_negative_ratings_are_lifted_or_left_out(tmp_path):
    (tmp_path / "clean.csv").write_text(CLEAN)
    (tmp_path / "low.csv").write_text(lines([(u, i, r - 3) for u, i, r, _ in RATINGS], ","))
    (tmp_path / "coded.csv").write_text(CLEAN + "1,999,-1,1\n")
    with pytest.raises(InputError, match=r"--missing -1 if it means unrated, or --offset 2"):
        actions(tmp_path / "coded.csv")
    clean = actions(tmp_path / "clean.csv")
    assert actions(tmp_path / "low.csv", offset=3) == clean
    assert actions(tmp_path / "coded.csv", missing=[-1]) == clean


def test_barely_rated_items_are_warned_of_and_can_be_left_out(tmp_path, caplog):
    (tmp_path / "r.csv").write_text(CLEAN + lines([(1, 1000 + n, 3, 0) for n in range(300)], ","))
    actions(tmp_path / "r.csv")
    assert "little to decide: give --min-ratings 3" in caplog.text
    experiment = Experiment(world="ratings", data=tmp_path / "r.csv", rounds=5, min_ratings=3)
    assert simulate(experiment).summary["settings"]["actions"] == 15


def test_another_kind_of_users_file_is_not_used(tmp_path, caplog):
    (tmp_path / "ratings.dat").write_text(lines(RATINGS, "::"))
    alone = actions(tmp_path / "ratings.dat")
    (tmp_path / "users.dat").write_text("1::1001\n2::1002\n")
    assert actions(tmp_path) == alone
    assert "users.dat is not MovieLens's" in caplog.text


def test_ratings_in_several_packed_files(tmp_path):
    (tmp_path / "clean.csv").write_text(CLEAN)
    (tmp_path / "parts").mkdir()
    for part in (0, 1):
        text = HEADER + lines(RATINGS[part::2], ",")
        (tmp_path / "parts" / f"{part}.csv.gz").write_bytes(gzip.compress(text.encode()))
    assert actions(tmp_path / "parts") == actions(tmp_path / "clean.csv")


@pytest.mark.slow
def test_download_checks_and_caches(tmp_path):
    md5 = hashlib.md5(movielens_zip(tmp_path / "ml-100k.zip").read_bytes()).hexdigest()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/ml-100k.zip"
        command, direct = ("download", "ml-100k", "--url"), {"no_proxy": "127.0.0.1"}
        assert "404" in refusal(*command, url + "x", env=direct)
        assert f"has checksum {md5}" in refusal(*command, url, env=direct)
        assert "banditfleet download" in refusal(
            "simulate", "--world", "ratings", "--out", tmp_path
        )
        output = succeed(*command, url, "--md5", md5, env=direct)
        server.shutdown()
    assert all(words in output for words in ("Do not redistribute", "bytes: ", "Saved as"))
    assert "Already cached" in succeed(*command, url, "--md5", md5, env=direct)
    assert actions(None) == actions(tmp_path / "ml-100k.zip")
