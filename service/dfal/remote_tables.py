"""Specs for tables at the sites, each named as SITE:TABLE."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from dfal.driver.opening.sources import with_options
from dfal.guessing import loss_of_roles, open_columns
from dfal.spec.data import Data
from dfal.spec.loading import parse_options
from dfal_workers.data import Options
from dfal_workers.data.names import fold
from dfal_workers.errors import InputError, option
from dfal_workers.model.losses import LOSSES

if TYPE_CHECKING:
    from dfal.tables import SiteTables, TableColumn


def table_nodes(tables: Iterable[str]) -> list[dict[str, Any]]:
    """A node takes its site's name, unless that site has several of the tables."""
    names = [tables] if isinstance(tables, str) else list(tables)
    places = [name.partition(":")[::2] for name in names]
    for name, place in zip(names, places, strict=True):
        if not all(place):
            raise InputError(f"expected SITE:TABLE, as 'dfal tables' lists them, and not '{name}'")
        if names.count(name) > 1:
            raise InputError(f"{name} is listed twice, which would count its rows twice")
    uses = Counter(site for site, _ in places)
    return [
        {
            "name": site if uses[site] == 1 else f"{site}:{table}",
            "placement": {"site": site},
            "data": {"table": table},
        }
        for site, table in places
    ]


def spec_on_tables(kind: str, tables: Iterable[str], keys: Mapping[str, Any]) -> dict[str, Any]:
    """Each of `keys` goes into `data` if it belongs there, and else to the top level."""
    data = {key: value for key, value in keys.items() if key in Data.model_fields}
    rest = {key: value for key, value in keys.items() if key not in data}
    data = {**rest.pop("data", {}), **data}
    return {"kind": kind, "nodes": table_nodes(tables), "data": data} | rest


def fit_on_tables(
    tables: Iterable[str], loss: str | None, keys: Mapping[str, Any], sites: Sequence["SiteTables"]
) -> dict[str, Any]:
    spec = spec_on_tables("fit", tables, keys)
    data = spec["data"]
    columns = listed_columns(spec, sites)
    stated = parse_options(data).categorical or []
    if found := text_features(data, columns):
        data["categorical"] = [*stated, *found]
    loss = loss or loss_from_listing(data, columns)
    defaults: dict[str, Any] = {"loss": {"type": loss}, "standardize": True}
    if not spec.get("penalties") and loss in LOSSES and LOSSES[loss].likelihood:
        defaults["inference"] = "model"
    return defaults | spec


def listed_columns(spec: Mapping[str, Any], sites: Sequence["SiteTables"]) -> list["TableColumn"]:
    """Of the tables that the nodes name, as far as their sites are running."""
    wanted = [(node["placement"]["site"], node["data"]["table"]) for node in spec["nodes"]]
    return [
        column
        for site in sites
        for table in site.tables
        if (site.placement.get("site"), table.name) in wanted
        for column in table.columns
    ]


def text_features(data: Mapping[str, Any], columns: Sequence["TableColumn"]) -> list[str]:
    """The features that hold text at every site, and whose reading `data` leaves open."""
    is_open = open_columns(with_options(Options(), parse_options(data)))
    with_numbers = {fold(column.name) for column in columns if column.numeric}
    texts = {fold(column.name): column.name for column in columns if not column.identifier}
    return [name for key, name in texts.items() if key not in with_numbers and is_open(name)]


def loss_from_listing(data: Mapping[str, Any], columns: Sequence["TableColumn"]) -> str:
    """A site shows only whether a column holds numbers, which does not tell counts from classes."""
    stated = parse_options(data)
    if loss := loss_of_roles(stated):
        return loss
    if stated.target is None:
        raise InputError(f"say which column to predict with {option('target')}")
    targets = [column for column in columns if fold(column.name) == fold(stated.target)]
    if targets and not any(column.numeric for column in targets):
        return "logistic"
    reason = f"the sites do not show the values of '{stated.target}'"
    raise InputError(f"{reason}, so give the {option('loss')}, such as squared or logistic")
