"""The owner's say: who may run jobs and how many, and which jobs wait for a decision."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from dfal_workers.errors import InputError, option
from dfal_workers.protocol.reading import JobRequest
from dfal_workers.site.policy.audit import AuditLog, login_name
from dfal_workers.site.policy.expressions import shaping_of
from dfal_workers.site.policy.ledger import (
    Entry,
    LedgerError,
    SiteLedger,
    State,
    ledger_beside,
    open_ledger,
)
from dfal_workers.site.policy.remedies import LEAVE_NODE_OUT
from dfal_workers.site.policy.request import Request, TableUse, quoted
from dfal_workers.site.policy.rules import Policy, refusal

_LONGEST_REQUEST = 100_000
"""Characters. It bounds the ledger, and no owner would read more."""


def check_user(policy: Policy, job: JobRequest) -> None:
    if policy.users is None or job.submitter in policy.users:
        return
    if job.submitter is None:
        raise refusal("users", "only listed users may run jobs; submit with a named token")
    advice = "ask the site's owner to list that name"
    raise refusal("users", f"the user {quoted(job.submitter)} may not run jobs here; {advice}")


def check_steering(policy: Policy, steering: Sequence[str]) -> None:
    if steering and policy.steering == "never":
        reason = f"no job may steer the fit by {' or '.join(steering)}"
        raise refusal("steering", f"{reason}; fit without that, or {LEAVE_NODE_OUT}")


def check_expressions(policy: Policy, shaping: Sequence[str]) -> None:
    if shaping and policy.expressions == "never":
        reason = f"no job may pick rows or shape a column, as {shaping[0]} does"
        raise refusal("expressions", f"{reason}; fit without that, or {LEAVE_NODE_OUT}")


def reasons_to_wait(policy: Policy, request: Request) -> list[str]:
    """Why the owner must approve the job. Empty if there is no need."""
    reasons = ["the owner decides on every job (approval: all)"] if policy.approval == "all" else []
    if request.steering and policy.steering == "approve":
        ways = " and ".join(request.steering)
        reasons.append(f"the job steers the fit by {ways} (steering: approve)")
    if shaping_of([use.source for use in request.uses]) and policy.expressions == "approve":
        reasons.append("the job picks rows or shapes columns (expressions: approve)")
    if request.job.plan.shared_baseline:
        reasons.append(
            "the job takes sums over those at risk at each event time, and the difference between "
            "two of them can be one row's values, even under masks (baseline: shared)"
        )
    if policy.group is not None and request.job.plan.shows_single_sites:
        reasons.append("the job shows this site's own figures, which masks would hide (group)")
    return reasons


def over_daily_limit(ledger: SiteLedger, policy: Policy, request: Request) -> Iterator[TableUse]:
    """An attempt that asks the same as an earlier one is no new job."""
    if policy.max_jobs_per_day is None:
        return
    new: dict[str, set[str]] = {}
    for use, digest in zip(request.uses, request.digests, strict=True):
        if not ledger.is_counted(digest):
            new.setdefault(use.table, set()).add(digest)
            earlier = ledger.jobs_today(request.job.submitter, use.table)
            if earlier + len(new[use.table]) > policy.max_jobs_per_day:
                yield use


def count_job(ledger: SiteLedger, request: Request) -> None:
    for use, digest in zip(request.uses, request.digests, strict=True):
        ledger.count(digest, request.job.submitter, use.table)


def approvals_of(ledger: SiteLedger, request: Request) -> list[str]:
    """The ids of the approved requests that cover this one, if any do. Raises if it is denied."""
    wanted = set(request.digests)
    entries = [one for one in ledger.of_job(request.job.id) if wanted.intersection(one.covers)]
    for entry in entries:
        if entry.state == "denied":
            saying = f", saying {quoted(entry.note)}" if entry.note else ""
            raise refusal("approval", f"the site's owner denied request {entry.id}{saying}")
    approved = [entry for entry in entries if entry.state == "approved"]
    covered = {digest for entry in approved for digest in entry.covers}
    return [entry.id for entry in approved] if wanted <= covered else []


def ask_owner(
    ledger: SiteLedger, policy: Policy, request: Request, reasons: list[str], audit: AuditLog
) -> str:
    """Files the request, unless it already waits. Gives its id."""
    job = request.job
    if (entry := ledger.find_digest(request.digest)) is not None:
        request_id = entry.id
    else:
        lines = request.lines()
        if sum(map(len, lines)) > _LONGEST_REQUEST:
            advice = f"use fewer {option('nodes')} or {option('constraints')}"
            raise refusal("approval", f"the request is too long for the owner to read; {advice}")
        if not ledger.has_room(job.submitter):
            advice = "submit it again when the owner has decided on some"
            raise refusal("approval", f"too many requests wait already; {advice}")
        request_id = ledger.file(request.digest, job.id, job.submitter, request.digests, lines)
        audit.write("waiting", id=request_id, purpose=job.purpose, request=lines, reasons=reasons)
    ledger.keep_waiting(request_id, reasons, _digest_of(policy))
    return request_id


def states_of(policy: Policy, audit_log: Path, request_ids: Sequence[str]) -> dict[str, State]:
    """Without those that have lapsed or whose policy has changed, as their jobs must ask again."""
    states: dict[str, State] = {}
    if not (file := ledger_beside(audit_log)).exists():
        return states
    current = _digest_of(policy)
    # The job's next attempt reports a ledger that cannot be used.
    with suppress(LedgerError), open_ledger(file) as ledger:
        for entry in filter(None, map(ledger.find, request_ids)):
            if entry.state != "waiting":
                states[entry.id] = entry.state
            elif entry.policy == current:
                states[entry.id] = entry.state
                ledger.keep_waiting(entry.id, entry.reasons, current)
    return states


def waiting_requests(audit_log: Path) -> list[Entry]:
    if not (file := ledger_beside(audit_log)).exists():
        return []
    with open_ledger(file) as ledger:
        return ledger.waiting()


def decide(audit_log: Path, request_id: str, state: State, note: str) -> Entry:
    """The decision counts only if the audit log has it."""
    unknown = InputError(f"there is no request '{request_id}'; 'dfal policy pending' lists them")
    if not (file := ledger_beside(audit_log)).exists():
        raise unknown
    with open_ledger(file) as ledger:
        if (entry := ledger.find(request_id)) is None:
            raise unknown
        ledger.decide(request_id, state, note)
        audit = AuditLog(audit_log, entry.job, entry.who)
        audit.write(state, id=request_id, by=login_name(), note=note or None, request=entry.lines)
    return entry


def _digest_of(policy: Policy) -> str:
    return hashlib.sha256(ascii(policy.model_dump()).encode()).hexdigest()
