"""A script that shortens a released flag keeps working."""

import pytest

from dfal_api.cli import build_parser
from dfal_api.cli.abbreviations import spelt_out


def parsed(line):
    return vars(build_parser().parse_args(spelt_out(line.split())))


@pytest.mark.parametrize(
    ("short", "whole"),
    [
        ("--feature age", "--features age"),
        ("--ex id --po yes", "--exclude id --positive yes"),
        ("--fold=3", "--folds 3"),
        ("--l huber", "--loss huber"),
    ],
)
def test_an_abbreviation_means_what_it_did(short, whole):
    assert parsed(f"fit a.csv --target y {short}") == parsed(f"fit a.csv --target y {whole}")


def test_the_state_of_jobs_may_be_shortened():
    assert parsed("jobs --s running")["state"] == "running"


def test_later_flags_and_file_names_are_left_alone():
    words = ["fit", "--exposure", "years", "--folds-by", "k", "--", "--fold"]
    assert spelt_out(words) == words
