"""What the commands print."""

import csv
from dataclasses import replace
from importlib.metadata import version

import numpy as np
import pytest
import typer
from support.movement import make_session, signal
from typer.testing import CliRunner

from emgd.cli import build
from emgd.storage.session_file import save_session


def emgd(*words):
    result = CliRunner().invoke(build(), list(map(str, words)), env={"COLUMNS": "80"}, prog_name="emgd")
    assert result.exit_code == 0, result.output
    return result.stdout


def commands(command, words=()):
    yield words
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, (*words, word))


@pytest.mark.parametrize("words", list(commands(typer.main.get_command(build()))), ids=" ".join)
def test_help_fits_80_columns(words):
    text = emgd(*words, "--help")
    assert " ".join(["Usage: emgd", *words, "[OPTIONS]"]) in text
    assert max(map(len, text.splitlines())) <= 80


def test_version():
    assert emgd("--version") == f"emgd {version('emgd')}\n"


@pytest.mark.parametrize("length", [40, 70])
def test_info_keeps_labels_whole_at_80_columns(tmp_path, length):
    labels = [f"Tibialis anterior {side} ".ljust(length, "x") for side in ("left", "right")]
    (tmp_path / "a.csv").write_text(f"{labels[0]},{labels[1]}\n" + "-1234.5,1\n1234.5,2\n" * 9)
    text = emgd("info", tmp_path / "a.csv", "--rate", 31250, "--scale", 0.195)
    assert all(label in text for label in labels) and "31250" in text and "-240.73 to 240.73" in text
    assert max(len(line) for line in text.splitlines() if "Tibialis" in line) <= 80


def test_a_movement_is_no_formula_in_the_decisions(tmp_path):
    session = make_session(("open", "close"), 2)
    trials = tuple(replace(t, movement=t.movement.replace("open", "=open")) for t in session.trials)
    save_session(tmp_path / "s", replace(session, movements=("=open", "close"), trials=trials))
    emgd("movement", "train", tmp_path / "s", "--out", tmp_path / "d", "--features", "hudgins")
    np.save(tmp_path / "a.npy", signal("open", 500))
    text = emgd(
        "movement", "decode", tmp_path / "a.npy", "--decoder", tmp_path / "d", "--rate", 1000, "--scale", 1
    )
    assert {(row["movement"], row["raw"]) for row in csv.DictReader(text.splitlines())} == {
        ("'=open", "'=open")
    }
