import subprocess
import sys

import pytest

from inp_lightning.__main__ import VERBS


def command(*arguments):
    return subprocess.run([sys.executable, "-m", *arguments], capture_output=True, text=True)


@pytest.mark.parametrize("verb", VERBS)
def test_a_verb_is_its_module(verb):
    result = command("inp_lightning", verb, "--help")
    assert result.returncode == 0
    assert f"inp_lightning.{verb}" in result.stdout


def test_a_verb_gets_its_arguments_and_gives_its_exit_code():
    result = command("inp_lightning", "train", "loop.run=4")
    assert result.returncode != 0
    assert "Did you mean 'runs'?" in result.stderr


def test_a_misspelt_verb_is_named():
    result = command("inp_lightning", "trian")
    assert result.returncode != 0
    assert "Did you mean train?" in result.stderr
