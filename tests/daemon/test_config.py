from pathlib import Path

import pytest

from emgd.channels import parse_channels, parse_groups
from emgd.config import Config, load_config, override
from emgd.errors import EmgdError

TEXT = """\
# Salle d'examen n° 2
version = 1
source = "lsl:électrode"
groups = ["1-2"]
rate = 31250
bank = "units.json"

[decomposition]
method = "certainty"

[alarms]
hum_uv = 20.5
units = [3, 4]
"""


def load(folder, text, encoding="utf-8"):
    (folder / "emgd.toml").write_bytes(text.encode(encoding))
    return load_config(folder / "emgd.toml")


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, encoding, ending):
    config = load(tmp_path, TEXT.replace("\n", ending), encoding)
    assert (config.source, config.groups, config.rate) == ("lsl:électrode", ("1-2",), 31250)
    assert config.bank == tmp_path / "units.json"
    assert config.decomposition.method == "certainty"
    assert (config.alarms.hum_uv, config.alarms.units) == (20.5, (3, 4))


def test_no_break_spaces_around_a_key_are_spaces(tmp_path):
    assert load(tmp_path, '\xa0source\xa0=\xa0"lsl:a\xa0b"').source == "lsl:a\xa0b"


def test_an_empty_file_gives_the_defaults(tmp_path):
    assert load(tmp_path, "") == Config() == load_config(None)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('sorce = "sim"', "no key 'sorce'. Did you mean 'source'?"),
        ("lsl-markers = true", "Did you mean 'lsl_markers'?"),
        ("[alarm]\nhum_uv = 1", "Did you mean 'alarms'?"),
        ("[alarms]\nhum_uV = 1", "no key 'alarms.hum_uV'. Did you mean 'hum_uv'?"),
        ('method = "full"', "Did you mean 'method', under [decomposition]?"),
        ('[alarms]\nbank = "x"', "Did you mean 'bank', above the first table?"),
        ("[rates]\nxyzzy = 1", "The keys there are: smoothing_s"),
        ('rate = "fast"', "Expected `float`, got `str` at `rate`"),
        ("rate = nan", "rate is nan"),
        ("bank = 3", "Expected a path in quotes at `bank`"),
        ("[alarms]\nhum_uv = -1", "hum_uv is -1"),
        ("[movement]\nvote = 0", "vote"),
        ("[rates]\nsmoothing_s = 60", "from 0.1 to 5"),
        ('[decomposition]\nmethod = "best"', "full, certainty, validity, fusion"),
        ("version = 2\nnovelty = 1", "Upgrade emgd"),
        ("\nscale = 0,25\n", "'scale = 0,25'"),
        ("source = \u201csim\u201d", "straight quotes"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, words):
    with pytest.raises(EmgdError) as refusal:
        load(tmp_path, text)
    assert words in str(refusal.value)
    assert "emgd.toml" in str(refusal.value)


def test_options_win_and_leave_the_rest(tmp_path):
    config = override(load(tmp_path, TEXT), source=None, bank=Path("b"), alarms={"lag_s": 2, "hum_uv": None})
    assert (config.source, config.bank) == ("lsl:électrode", Path("b"))
    assert (config.alarms.lag_s, config.alarms.hum_uv) == (2, 20.5)


def test_groups_are_numbered_by_their_first_channels():
    assert parse_groups(["5-6", "4, 2"], 7) == ((0,), (1, 3), (2,), (4, 5), (6,))
    assert parse_groups(None, 2) == ((0,), (1,))
    assert parse_channels("7,1 - 3") == (6, 0, 1, 2)


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        (["0-1"], "Count from 1"),
        (["3-1"], "not a list"),
        ([""], "not a list"),
        (["one"], "not a list"),
        (["1-999999999"], "not a list"),
        (["1,1"], "twice"),
        (["1-2", "2-3"], "Channel 2 is in two groups"),
        (["1-5"], "only 4"),
    ],
)
def test_bad_groups_are_refused(texts, words):
    with pytest.raises(EmgdError, match=words):
        parse_groups(texts, 4)
