"""What `dfal fit` works out from the files: which columns are categories, and the loss."""

import argparse
import sys
from typing import TYPE_CHECKING, Any

from dfal_api.cli.paths import site_names
from dfal_api.cli.service import client_for
from dfal_workers.commands.text import listing
from dfal_workers.errors import InputError

if TYPE_CHECKING:
    from dfal_workers.data.preview import Preview


def take_roles_from_formula(args: argparse.Namespace) -> None:
    """Mistakes that are found here are worded with the flags' names."""
    from dfal_workers.data.expressions.recipe import recipe_of

    if (recipe := recipe_of(args.where, (), args.formula)) is not None:
        vars(args).update(recipe.roles(vars(args)))


def look_at_columns(args: argparse.Namespace, data: dict[str, Any]) -> "list[Preview]":
    """Add text columns to `categorical`. Gives the target column of each file."""
    from dfal.driver.opening.sources import with_options
    from dfal.guessing import chosen_columns, is_category, open_columns
    from dfal.spec.loading import parse_options
    from dfal_workers.data import Options, Source
    from dfal_workers.data.names import fold
    from dfal_workers.data.preview import preview_columns, preview_target

    options = with_options(Options(), parse_options(data))
    is_open = open_columns(options, [args.split_by, args.folds_by])
    takes_all = chosen_columns(options) is None
    recipe = options.recipe
    is_plain_target = recipe is None or (
        recipe.where is None and recipe.added_names.find(args.target or "") is None
    )
    texts: dict[str, str] = {}
    targets = []
    ruled_out = set()
    with_numbers = set()
    stored_numerals = set()
    for name, path in zip(site_names(args.files), args.files, strict=True):
        height, columns = preview_columns(Source("", path=path, options=options))
        if columns and args.target is None:
            names = listing([column.name for column in columns])
            raise InputError(f"say which column to predict with --target; {path} has {names}")
        if not is_plain_target and args.loss in (None, "logistic") and not args.event:
            targets += preview_target(Source(name, path=path, options=options))
        for column in columns:
            key = fold(column.name)
            if key == fold(args.target):
                targets += [column] * is_plain_target
            elif column.distinct and is_open(column.name):
                if column.is_index and takes_all:
                    continue
                if column.numeric and not column.stored_category:
                    with_numbers.add(key)
                elif not is_category(column, height):
                    ruled_out.add(key)
                elif column.numeric:
                    stored_numerals.add(key)
                texts.setdefault(key, column.name)
    # Digits that one file stores as a category are the same codes in the others.
    ruled_out |= with_numbers - stored_numerals
    _treat_as_categorical([name for key, name in texts.items() if key not in ruled_out], data)
    return targets


def _treat_as_categorical(found: list[str], data: dict[str, Any]) -> None:
    if found:
        data["categorical"] = [*data.get("categorical", ()), *found]
        print(f"Treating {listing(found)} as categorical.", file=sys.stderr)


def look_at_tables(args: argparse.Namespace, spec: dict[str, Any]) -> str:
    """For tables at the sites: add text columns to `categorical`, and give the loss."""
    from dfal.remote_tables import listed_columns, loss_from_listing, text_features

    with client_for(args) as client:
        columns = listed_columns(spec, client.tables())
    _treat_as_categorical(text_features(spec["data"], columns), spec["data"])
    loss: str = args.loss or loss_from_listing(spec["data"], columns)
    if args.loss is None:
        print(f"Using the {loss} loss.", file=sys.stderr)
    return loss


def choose_loss(args: argparse.Namespace, targets: "list[Preview]", spec: dict[str, Any]) -> str:
    """Says so, if it is not the one that was asked for."""
    from dfal.driver.control import RunControl
    from dfal.guessing import are_proportions, as_classifier, guess_loss

    loss: str = args.loss or guess_loss(as_classifier(spec), targets, RunControl())
    if args.loss == "logistic" and not args.positive and are_proportions(targets):
        reason = f"{args.target} holds proportions, and {args.weights} their trials"
        print(f"Using the binomial loss: {reason}.", file=sys.stderr)
        return "binomial"
    if args.loss is None:
        print(f"Using the {loss} loss.", file=sys.stderr)
    return loss
