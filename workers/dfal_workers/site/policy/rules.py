"""The policy file, and the error that a job gets when it breaks a rule."""

import math
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    StrictBool,
    StrictInt,
    ValidationError,
    model_validator,
)

from dfal_workers.data.formats.files import open_file
from dfal_workers.data.source import SEPARATOR_PATTERN
from dfal_workers.data.storage import locate
from dfal_workers.data.storage.base import POLICY_FILE, is_url
from dfal_workers.dialling.naming import PUBLIC_KEY_PATTERN
from dfal_workers.errors import InputError, PolicyError
from dfal_workers.model.losses import LOSSES
from dfal_workers.syntax import parse_document

ASK_THE_OWNER = "the site's owner can see why with 'dfal policy check'"


def refusal(rule: str, reason: str) -> PolicyError:
    """The reason may name a column, but never a value or a count."""
    error = PolicyError(f"refused by the site's policy, rule '{rule}': {reason}")
    error.rule = rule
    return error


def _as_list(given: object) -> object:
    return given if isinstance(given, list) else [] if given is None else [given]


def _as_times(given: object) -> object:
    is_step = isinstance(given, int | float) and given is not True and 0 < given < math.inf
    if not is_step and given not in ("never", "exact"):
        raise ValueError("give never, exact or a positive number")
    return given


def _as_losses(names: tuple[str, ...] | None) -> tuple[str, ...] | None:
    for name in names or ():
        if name not in LOSSES:
            raise ValueError(f"'{name}' is none of {', '.join(LOSSES)}")
    return names


def _with_distinct_keys(group: dict[str, str]) -> dict[str, str]:
    for name, key in group.items():
        if not re.fullmatch(PUBLIC_KEY_PATTERN, key):
            raise ValueError(f"'{name}' needs the public key that 'dfal site init' prints there")
    if len(set(group.values())) < len(group):
        raise ValueError("two sites have the same key")
    return group


_ONE_OR_MORE = BeforeValidator(_as_list)
_MAY_BE_BLANK = BeforeValidator(lambda given: {} if given is None else given)
_Count = Annotated[StrictInt, Field(ge=1)]
_Names = Annotated[tuple[str, ...], _ONE_OR_MORE]
_Group = Annotated[dict[str, str], Field(min_length=3), AfterValidator(_with_distinct_keys)]
_Consent = Literal["allow", "approve", "never"]
_NONE_AS_A_WORD = BeforeValidator(lambda given: None if given == "none" else given)


class _Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, defer_build=True, coerce_numbers_to_str=True
    )


class TableEntry(_Section):
    """A file, the columns that jobs may use, and how it is read."""

    path: str
    allow: Annotated[_Names | None, _ONE_OR_MORE] = None
    """Left blank in the file, it allows nothing."""
    deny: _Names = ()
    columns: _Names | None = None
    missing_values: Annotated[tuple[float | str, ...], _ONE_OR_MORE] = ()
    separator: Annotated[str, Field(pattern=SEPARATOR_PATTERN)] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_lines: Annotated[tuple[_Count, ...], _ONE_OR_MORE] = ()
    match_case: StrictBool = False

    @model_validator(mode="after")
    def _one_list(self) -> Self:
        if {"allow", "deny"} <= self.model_fields_set:
            raise ValueError("give either 'allow' or 'deny'")
        return self

    def reading_options(self) -> dict[str, Any]:
        return self.model_dump(exclude={"path", "allow", "deny"})


class Policy(_Section):
    """The defaults follow DataSHIELD's filters, and vantage6's least number of rows."""

    audit: str = "dfal-audit.jsonl"
    tables: Annotated[dict[str, TableEntry], _MAY_BE_BLANK] = {}
    min_rows: _Count = 10
    min_count: _Count = 3
    min_missing: _Count = 1
    max_levels: _Count = 40
    max_features_per_row: Annotated[float, Field(gt=0, strict=True)] = 0.33
    share: Literal["covariance", "scales"] = "covariance"
    folds: Annotated[StrictInt, Field(ge=2, le=1000)] = 10
    group: _Group | None = None
    """The sites whose sums this one's are hidden among, with their public keys."""
    users: Annotated[_Names | None, _ONE_OR_MORE] = None
    """Left blank in the file, it allows nobody."""
    losses: Annotated[_Names | None, _ONE_OR_MORE, AfterValidator(_as_losses)] = None
    approval: Literal["none", "all"] = "none"
    steering: _Consent = "allow"
    expressions: _Consent = "approve"
    times: Annotated[Any, PlainValidator(_as_times)] = "never"
    max_jobs_per_day: Annotated[_Count | None, _NONE_AS_A_WORD] = None

    def limits(self) -> dict[str, Any]:
        """What any analyst may know."""
        return self.model_dump(
            exclude={"audit", "tables", "group", "users", "losses"}, exclude_none=True
        )


def read_policy(root: str | Path) -> Policy | None:
    """For the site's owner: its errors say what is wrong with the file."""
    file = f"{root}/{POLICY_FILE}" if is_url(root) else Path(root, POLICY_FILE)
    if not _has_policy(root):
        return None
    try:
        with open_file(POLICY_FILE, root, confined=False) as stream:
            policy = Policy.model_validate(parse_document(stream.read()))
        if is_url(root) and not os.path.isabs(policy.audit):
            raise InputError("audit: beside a bucket, give an absolute path on the host's disk")
        return policy
    except ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"])) or "its top level"
        what = "unknown key" if fault["type"] == "extra_forbidden" else fault["msg"]
        raise InputError(f"{file}: {where}: {what.removeprefix('Value error, ')}") from None
    except (InputError, OSError) as error:
        raise InputError(f"{file}: {error}") from None


def policy_in_force(root: str | Path) -> Policy | None:
    """For a job. A bucket that cannot be reached is reported as such."""
    if not _has_policy(root):
        return None
    try:
        return read_policy(root)
    except InputError:
        reason = f"the policy cannot be read, so nothing is allowed; {ASK_THE_OWNER}"
        raise refusal(POLICY_FILE, reason) from None


def _has_policy(root: str | Path) -> bool:
    if not is_url(root):
        return os.path.lexists(Path(root, POLICY_FILE))
    store, key = locate(POLICY_FILE, root, confined=False)
    return store.has(key)
