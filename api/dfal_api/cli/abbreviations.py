"""Abbreviations that a release took keep their meaning when a similar flag is added."""

from collections.abc import Sequence

_SHORTEST = {
    "compare": {"--plot": "--p"},
    "fit": {
        "--backend": "--b",
        "--categorical": "--ca",
        "--columns": "--co",
        "--encoding": "--en",
        "--exclude": "--ex",
        "--features": "--fe",
        "--folds": "--fo",
        "--loss": "--l",
        "--positive": "--po",
        "--stratify": "--st",
        "--weights": "--w",
    },
    "jobs": {"--state": "--s"},
}


def spelt_out(arguments: Sequence[str]) -> list[str]:
    words = list(arguments)
    for position, word in enumerate(words):
        if word == "--":
            break
        name, equals, value = word.partition("=")
        for flag, shortest in _SHORTEST.get(words[0], {}).items():
            if name.startswith(shortest) and flag.startswith(name):
                words[position] = flag + equals + value
    return words
