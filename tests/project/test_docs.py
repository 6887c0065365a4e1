"""The manual and --help are true: links lead somewhere, and snippets run as they stand."""

import contextlib
import inspect
import json
import os
import re
import shlex
import signal
import sys
from functools import cache
from pathlib import Path

import pytest
import typer
from support.processes import EXAMPLES, ROOT, free_address
from support.service import tool

import banditfleet.agent
import banditfleet.client
import banditfleet.experiments
from banditfleet.agent import Schema
from banditfleet.cli.app import app

# The container tests run the first two, and the third needs a download.
ELSEWHERE = "machines.md", "compose.md", "paper.md"
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if re.search("```(sh|python)", page.read_text()) and page.name not in ELSEWHERE
]


def run_snippets(page, spawn, folder):
    """All of a page's, in one shell, with free ports in place of the usual ones."""
    tool("curl")
    ports, script = cache(lambda _: free_address()), ["set -e"]
    text = re.sub(r"127\.0\.0\.1:7\d{3}", lambda found: ports(found[0]), page.read_text())
    (folder / "examples").symlink_to(EXAMPLES)
    (folder / "snippets.py").touch()
    for language, code in re.findall(r"```(sh|python|toml)\n(.*?)```", text, re.S):
        if language == "toml":
            (folder / "s.toml").write_text(code)
            assert Schema.load(folder / "s.toml").fields
        elif language == "sh":
            script += (line for line in code.splitlines() if not line.startswith(("pip ", "make ")))
            if page.name == "operations.md" and code.endswith("&\n"):
                script.append(
                    f"until banditfleet status --admin {ports('127.0.0.1:7601')}; do :; done"
                )
        elif "visitors.py" in text:
            (folder / "visitors.py").write_text(code)
        else:
            # A later snippet may use the names of an earlier one.
            with (folder / "snippets.py").open("a") as file:
                file.write(code)
            script += ["python snippets.py"] * ("python snippets.py" not in script)
    (folder / "page.sh").write_text("\n".join(script))
    env = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "no_proxy": "127.0.0.1"}
    shell = spawn("page.sh", program=["bash"], cwd=folder, env=env, start_new_session=True)
    try:
        return shell.finish()
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[pytest.mark.slow] * (p.name != "bandit.md")) for p in PAGES],
)
def test_the_snippets_run_as_they_stand(page, spawn, tmp_path):
    output = run_snippets(page, spawn, tmp_path)
    assert "Traceback" not in output
    if page.name == "tutorial.md":
        status = json.JSONDecoder().raw_decode(output, output.index('{"agent_id"'))[0]
        assert (status["observations"], status["lift"]["low"] > 0, status["reliance"] > 0) == (
            1000,
            True,
            True,
        )
        assert "'always:plain' earns less than the logged policy" in output
        summary = json.loads((tmp_path / "tour" / "replay" / "summary.json").read_text())
        assert summary["regret"] < summary["best_fixed_action"]["regret"]


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_every_command_explains_its_options_and_shows_an_example(name):
    command = typer.main.get_command(app).commands[name]
    program, called, *arguments = shlex.split(command.help.partition("Example: ")[2])
    assert (program, called) == ("banditfleet", name)
    command.make_context(name, arguments)
    for parameter in command.params:
        assert len(parameter.help.split()) > 1
        assert not re.match(r"(Its?|This one)\b", parameter.help)


def test_every_public_function_has_a_docstring():
    for module in (banditfleet.agent, banditfleet.client, banditfleet.experiments):
        for thing in (getattr(module, name) for name in module.__all__):
            members = [getattr(thing, name) for name in vars(thing) if not name.startswith("_")]
            routines = [
                each for each in members if inspect.isroutine(each) or type(each) is property
            ]
            assert [each for each in (thing, *routines) if not each.__doc__] == []


# What a template, a note to self or a failed measurement leaves behind, anywhere on a page.
MARKERS = r"@[A-Z][A-Z0-9_]*@|\b(?:TODO|TBD|TBC|FIXME|XXX|PLACEHOLDER)\b|\?\?\?|^[<>]{7} "
# The same, but only outside code, where these have their uses. Prose writes "NaN" on purpose.
PROSE_MARKERS = (
    r"\{\{.*?\}\}|(?<![_^])\{[\w.\[\]]*(?:[:!][^{}\s]*)?\}|\$[A-Z_]{2,}|%\(\w+\)|<[A-Z_]{2,}>"
    r"|\b(?:nan|inf|todo|tbd)\b|\| *NaN *(?=\|)"
)


def placeholders(text):
    prose = re.sub(r"```.*?```|`[^`]*`|\$\$.*?\$\$", "", text, flags=re.S)
    return re.findall(MARKERS, text, re.M) + re.findall(PROSE_MARKERS, prose)


def test_no_page_has_a_placeholder():
    pages = ROOT / "README.md", *ROOT.glob("docs/**/*.md")
    assert {page.name: found for page in pages if (found := placeholders(page.read_text()))} == {}


@pytest.mark.parametrize(
    "left",
    [
        "@SERVICE@",
        "`@X@`",
        "TODO",
        "TBD",
        "{}",
        "{ratio:.2f}",
        "{{ rate }}",
        "$RATE",
        "nan%",
        "| NaN |",
    ],
)
def test_placeholders_are_told_from_code_and_prose(left):
    page = 'NaN in `{row}` is missing, for a in {0, 1}.\n```python\nf"{x}", float("nan")\n```\n'
    assert placeholders(page) == []
    assert placeholders(f"{page}It takes {left} ms.")


def test_the_readme_lists_every_page():
    listed = re.findall(r"\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text())
    assert {page.name for page in ROOT.glob("docs/*.md")} == {*listed}


def test_links_in_the_docs_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
            target = page.parent / (name or page.name)
            assert target.exists(), f"{page.name} links to {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_every_step_of_the_algorithm_is_labelled_where_the_docs_say():
    steps = re.findall(
        r"^\| (\d) \|.*\| (\[.*) \|$", (ROOT / "docs/algorithm.md").read_text(), re.M
    )
    assert [step for step, _ in steps] == list("123456")
    for step, links in steps:
        for path in re.findall(r"\(\.\./(.*?)\)", links):
            assert f"Algorithm 1, step {step}:" in (ROOT / path).read_text()
