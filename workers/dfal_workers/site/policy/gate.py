"""Decides whether a job may open a host's rows, and logs that decision."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TypeVar

from dfal_workers.data import Source
from dfal_workers.errors import InputError
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.protocol.plan import Plan
from dfal_workers.protocol.reading import JobRequest, Waiting
from dfal_workers.site.policy import approval
from dfal_workers.site.policy.admission import (
    Admitted,
    admit_table,
    check_request,
    columns_asked_for,
    open_freely,
)
from dfal_workers.site.policy.audit import AuditLog
from dfal_workers.site.policy.expressions import shaping_of
from dfal_workers.site.policy.ledger import SiteLedger, ledger_beside, open_ledger
from dfal_workers.site.policy.request import Request, TableUse, brings_rows, steering_of
from dfal_workers.site.policy.rules import ASK_THE_OWNER, Policy, refusal
from dfal_workers.site.policy.summaries import admit_summary, columns_to_describe, summarise_freely
from dfal_workers.site.policy.times import check_times

T = TypeVar("T")


class Decision(NamedTuple):
    admitted: Sequence[Admitted] = ()
    """One for each source, or none at all."""
    refused: Mapping[int, InputError] = {}
    """By the node's position."""
    waiting: Waiting | None = None


def open_for(plan: Plan, sources: Sequence[Source], data_root: str | None) -> list[Admitted]:
    """Rows that no policy covers."""
    if plan.kind == "describe":
        return summarise_freely(sources, data_root, plan.by)
    return open_freely(sources, data_root)


class Gate:
    """The rules run from the cheapest on, and the owner is asked only if no rule refuses.

    Expressions that need approval are not evaluated before they have it. Whether a count then
    refuses the job would tell of the rows that they pick.
    """

    def __init__(
        self,
        policy: Policy,
        data_root: str | None,
        job: JobRequest,
        log: Path,
        audit: AuditLog | None,
    ) -> None:
        """Without `audit` it is a dry run, which knows no user and leaves no trace."""
        self._policy = policy
        self._data_root = data_root
        self._job = job
        self._ledger_file = ledger_beside(log)
        self._audit = audit

    def decide(self, sources: Sequence[Source], losses: Sequence[ShardLoss]) -> Decision:
        """Raises what concerns the whole host."""
        named = next((one for one in sources if one.reads_host), sources[0])
        has_tables = any(source.table is not None for source in sources)
        steering = steering_of(self._job, sources)
        shaping = shaping_of(sources)
        with named.named_in_errors():
            if self._audit is not None:
                approval.check_user(self._policy, self._job)
            if has_tables:
                approval.check_steering(self._policy, steering)
                approval.check_expressions(self._policy, shaping)
                check_times(self._policy, self._job.plan)
        if not has_tables:
            return self._without_tables(sources)
        if shaping and self._policy.expressions == "approve" and self._audit is not None:
            with _recorded(named):
                unapproved = self._ask_first(self._audit, sources, losses, steering)
            if unapproved is not None:
                return unapproved
        tables, refused = self._each_table(sources, losses, self._admit)
        if refused:
            return Decision(refused=refused)
        own_sources = [one for one in sources if one.table is None]
        own = iter(open_for(self._job.plan, own_sources, self._data_root))
        admitted = [tables[one] if one in tables else next(own) for one in sources]
        uses = _uses(sources, losses, {source: each.columns for source, each in tables.items()})
        request = Request(self._job, uses, steering)
        own_rows = [source.node for source in sources if brings_rows(source)]
        with _recorded(named):
            return self._consent(request, admitted, own_rows)

    def _ask_first(
        self,
        audit: AuditLog,
        sources: Sequence[Source],
        losses: Sequence[ShardLoss],
        steering: list[str],
    ) -> Decision | None:
        """From the names of the columns alone. None if the owner has approved."""
        columns, refused = self._each_table(sources, losses, self._columns)
        if refused:
            return Decision(refused=refused)
        uses = _uses(sources, losses, columns)
        request = Request(self._job, uses, steering)
        own_rows = [source.node for source in sources if brings_rows(source)]
        reasons = approval.reasons_to_wait(self._policy, request)
        with open_ledger(self._ledger_file) as ledger:
            return self._withheld(ledger, audit, request, reasons, own_rows)

    def _columns(self, source: Source, loss: ShardLoss, root: str) -> Sequence[str]:
        plan = self._job.plan
        if plan.kind == "describe":
            return columns_to_describe(self._policy, source, root, plan.by)
        if source.options.recipe is None:
            return self._admit(source, loss, root).columns
        return columns_asked_for(self._policy, source, root)

    def _admit(self, source: Source, loss: ShardLoss, root: str) -> Admitted:
        plan = self._job.plan
        if plan.kind == "describe":
            return admit_summary(self._policy, source, root, plan.by)
        return admit_table(self._policy, self._job, source, loss, root)

    def _without_tables(self, sources: Sequence[Source]) -> Decision:
        """None of the site's rows are at stake here, though they may be at another of its hosts."""
        for source in sources:
            check_request(self._policy, source)
        admitted = open_for(self._job.plan, sources, self._data_root)
        own_rows = [source.node for source in sources if brings_rows(source)]
        if own_rows and self._policy.steering != "allow" and self._audit is not None:
            try:
                self._audit.write("own_rows", own_rows=own_rows, purpose=self._job.purpose)
            except (OSError, ValueError):
                with sources[0].named_in_errors():
                    raise _unwritable() from None
        return Decision(admitted)

    def _each_table(
        self,
        sources: Sequence[Source],
        losses: Sequence[ShardLoss],
        read: Callable[[Source, ShardLoss, str], T],
    ) -> tuple[dict[Source, T], dict[int, InputError]]:
        """What `read` gives for each table, and by position the refusals."""
        tables = {}
        refused = {}
        for source, loss in zip(sources, losses, strict=True):
            root = self._data_root or source.base
            try:
                if source.reads_host:
                    tables[source] = read(source, loss, root)
            except InputError as error:
                refused[source.position] = error.with_traceback(None)  # Its frames hold rows.
        return tables, refused

    def _consent(self, request: Request, admitted: list[Admitted], own_rows: list[str]) -> Decision:
        policy = self._policy
        audit = self._audit
        reasons = approval.reasons_to_wait(policy, request)
        if audit is None:
            return Decision(admitted, waiting=Waiting(None, reasons) if reasons else None)
        if not reasons and policy.max_jobs_per_day is None:
            self._log(audit, request, own_rows)
            return Decision(admitted)
        with open_ledger(self._ledger_file) as ledger:
            if (decision := self._withheld(ledger, audit, request, reasons, own_rows)) is not None:
                return decision
            approvals = approval.approvals_of(ledger, request) if reasons else []
            if policy.max_jobs_per_day is not None and not self._job.checking:
                approval.count_job(ledger, request)
            self._log(audit, request, own_rows, approvals=approvals)
        return Decision(admitted)

    def _withheld(
        self,
        ledger: SiteLedger,
        audit: AuditLog,
        request: Request,
        reasons: list[str],
        own_rows: list[str],
    ) -> Decision | None:
        """Why the job does not get the rows now, if it does not."""
        if refused := self._over_daily_limit(ledger, request):
            return Decision(refused=refused)
        if reasons and self._job.checking:
            self._log(audit, request, own_rows, reasons=reasons)
            return Decision(waiting=Waiting(None, reasons))
        if reasons and not approval.approvals_of(ledger, request):
            request_id = approval.ask_owner(ledger, self._policy, request, reasons, audit)
            return Decision(waiting=Waiting(request_id, reasons))
        return None

    def _over_daily_limit(self, ledger: SiteLedger, request: Request) -> dict[int, InputError]:
        refused: dict[int, InputError] = {}
        for use in approval.over_daily_limit(ledger, self._policy, request):
            reason = "this user has had today's jobs on the table; submit it after midnight UTC"
            error = refused[use.source.position] = refusal("max_jobs_per_day", reason)
            error.reword(f"{use.source.title}: {error.template}")
        return refused

    def _log(
        self, audit: AuditLog, request: Request, own_rows: list[str], **more: list[str]
    ) -> None:
        nodes = [
            {"node": use.source.node, "table": use.table, "columns": list(use.columns)}
            for use in request.uses
        ]
        lists = {key: items for key, items in {"own_rows": own_rows, **more}.items() if items}
        event = "checked" if self._job.checking else "accepted"
        audit.write(event, nodes=nodes, purpose=self._job.purpose, request=request.lines(), **lists)


@contextmanager
def _recorded(named: Source) -> Iterator[None]:
    """Around what writes to the audit log or the ledger."""
    with named.named_in_errors():
        try:
            yield
        except InputError:
            raise
        except (OSError, ValueError):
            raise _unwritable() from None


def _unwritable() -> InputError:
    return refusal("audit", f"the audit log or its ledger cannot be written; {ASK_THE_OWNER}")


def _uses(
    sources: Sequence[Source], losses: Sequence[ShardLoss], columns: Mapping[Source, Sequence[str]]
) -> list[TableUse]:
    pairs = zip(sources, losses, strict=True)
    return [TableUse(source, loss, columns[source]) for source, loss in pairs if source in columns]
