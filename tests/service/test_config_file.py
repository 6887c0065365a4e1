"""The file of `serve --config`."""

import shutil

import pytest
import typer
from support.service import SCHEMA_FILE

from banditfleet.agent import InputError, Schema
from banditfleet.cli.app import app
from banditfleet.service.config import _PROCESS_FLAGS, KEYS, read_config
from banditfleet.service.settings import ModelSettings

TABLE = '[models.a]\nschema = "schema.toml"\n'


def read(folder, text, encoding="utf-8"):
    shutil.copy(SCHEMA_FILE, folder / "schema.toml")
    (folder / "models.toml").write_text(text, encoding)
    return read_config(folder / "models.toml", ModelSettings(max_body=99))


def test_every_flag_is_a_key_or_concerns_the_port():
    flags = {
        each.name: each.default for each in typer.main.get_command(app).commands["serve"].params
    }
    assert flags.keys() == {*KEYS, *_PROCESS_FLAGS, "config"}
    assert ModelSettings(**{key: flags[key] for key in KEYS}) == ModelSettings()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_keys_are_flags_and_paths_start_at_the_file(tmp_path, encoding):
    text = TABLE + 'state-dir = "s/../größe"\nmax_age = 60\n[models."b.2"]\ncoordinator = "c:1"'
    first = {"schema": Schema.load(SCHEMA_FILE), "state_dir": tmp_path / "größe", "max_age": 60}
    assert read(tmp_path, text, encoding) == {
        "a": ModelSettings(**first, model="a", max_body=99),
        "b.2": ModelSettings(coordinator="c:1", model="b.2", max_body=99),
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "there is no model"),
        ("[[models]]", "there is no model"),
        ("[models.a", "not valid TOML"),
        ("[model.a]", "did you mean 'models'"),
        ('[models]\nschema = "schema.toml"', "models.schema must be a table"),
        ('[models."a/b"]', "unlike 'a/b'"),
        ('[models.".."]', "unlike '..'"),
        ("[models.a.b]", 'needs quotes: [models."a.b"]'),
        ("[models.a]", "model 'a': give --schema"),
        ('[models.a]\nschema = "gone.toml"', "model 'a': cannot read"),
        ('listen = "127.0.0.1:1"\n' + TABLE, "give it as --listen"),
        (TABLE + 'token_file = "t"', "give it as --token-file"),
        (TABLE + 'coordinator_token = "t"', "there is no key 'coordinator_token'"),
        (TABLE + 'statedir = "s"', "did you mean 'state_dir'"),
        (TABLE + 'state_dir = ""', "state_dir must be a path"),
        (TABLE + 'state_dir = "C:\\temp"', "in single quotes"),
        (TABLE + "max_age = 1\nmax-age = 2", "max_age is given twice"),
        (TABLE + 'shadow = "false"', "shadow must be true or false, not 'false'"),
        (TABLE + "max_age = true", "max_age must be a number"),
        (TABLE + "max_age = nan", "max_age must be finite"),
        (TABLE + "max_body = 0", "max_body must be at least 1"),
        (TABLE + 'min_share = "plain=0.1"', "min_share must be a table such as"),
        (TABLE + 'max_share = { sale = "20%" }', "max_share of 'sale' must be a number, not '20%'"),
        (TABLE + "max_share = { v1.2 = 0.1 }", "a name with a dot needs quotes"),
        (TABLE + "min_share = { sale = 0.6, new = 0.6 }", "min_share"),
        (TABLE + "budget = -1", "budget must be"),
        (TABLE + "holdout = 10", "holdout must be between"),
        (TABLE + 'holdout = 0.1\nbaseline = "plane"', "did you mean 'plain'"),
        (TABLE + 'agent_id = "north"', "go with --coordinator"),
        (
            f'{TABLE}state_dir = "s"\n{TABLE.replace(".a", ".b")}state_dir = "./s/"',
            "'a' and 'b' have the same state_dir",
        ),
    ],
)
def test_a_mistake_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=r"models\.toml") as caught:
        read(tmp_path, text)
    assert cause in str(caught.value)
