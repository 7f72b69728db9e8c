"""Tests that need a system program are skipped without it. `.ci/run` installs them all."""

import shutil

import pytest


def require(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"needs {', '.join(missing)}")
