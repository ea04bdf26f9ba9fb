"""Stands between a host's rows and one job: every operation, reply and error passes it."""

import logging
import math
import traceback
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NoReturn, TypeVar

from dfal_workers.data import Source
from dfal_workers.errors import DataChangedError, InputError
from dfal_workers.marks import Held
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.protocol.base import Done, Operation, size_of
from dfal_workers.protocol.loss import Margins, SumLoss
from dfal_workers.protocol.orders import Mail
from dfal_workers.protocol.reading import Encode, JobRequest, Refusal, Verdicts
from dfal_workers.replies import Reply
from dfal_workers.site.policy.admission import Admitted
from dfal_workers.site.policy.audit import AuditLog
from dfal_workers.site.policy.conformity import Conformity
from dfal_workers.site.policy.fills import RareGaps
from dfal_workers.site.policy.gate import Gate
from dfal_workers.site.policy.remedies import within_group
from dfal_workers.site.policy.rules import Policy, refusal

M = TypeVar("M")

log = logging.getLogger("dfal.actor")


class Guard:
    def __init__(
        self,
        policy: Policy,
        data_root: str | None,
        job: JobRequest,
        sources: Sequence[Source],
        dry_run: bool = False,
    ) -> None:
        """In a dry run nothing leaves the machine, so the rules apply but nothing is logged."""
        self.policy = policy
        self._data_root = data_root
        self.job = job
        # Without their rows, which the host lets go of.
        self._sources = [replace(one, content=None, X=None, y=None, w=None) for one in sources]
        self._named = next((one for one in self._sources if one.reads_host), self._sources[0])
        self._dry_run = dry_run
        self._log_file = Path(data_root or sources[0].base, policy.audit)
        self._audit = AuditLog(self._log_file, job.id, job.submitter)
        self.accepted = False
        """Whether the job holds some of the site's tables."""
        self._conformity = Conformity(job)
        self._gaps = list[RareGaps]()
        self._sent: dict[str, Counter[str]] = defaultdict(Counter)

    def open(
        self, sources: Sequence[Source], losses: Sequence[ShardLoss], brings_code: bool
    ) -> tuple[Sequence[Admitted], Verdicts]:
        """The rows of all the sources, or of none if some are refused or must wait."""
        if brings_code:
            self._refuse_code()
        audit = None if self._dry_run else self._audit
        gate = Gate(self.policy, self._data_root, self.job, self._log_file, audit)
        admitted, refused, waiting = gate.decide(sources, losses)
        for position, error in refused.items():
            self._finish_refusal(error, [one for one in sources if one.position == position])
        tables = [source.position for source in sources if source.table is not None]
        self._gaps = [each.gaps for each in admitted if each.gaps is not None]
        self.accepted = bool(admitted and tables and audit)
        return admitted, Verdicts(
            {position: Refusal.of(error) for position, error in refused.items()},
            dict.fromkeys(tables, waiting) if waiting else {},
        )

    # The rules that the table of operations names. Each gives the message as it may run.

    def allow(self, asked: M, held: Held) -> M:
        """It opens rows through this guard, or works on admitted ones as the job declared."""
        if self.accepted and isinstance(asked, Operation):
            with self._named.named_in_errors():
                self._conformity.check(asked)
        return asked

    def forbid_code(self, asked: M, held: Held) -> M:
        self._refuse_code()

    def check_fills(self, asked: Encode, held: Held) -> Encode:
        for gaps in self._gaps:
            gaps.check_fills(asked.schema)
        return self.allow(asked, held)

    def need_covariance(self, asked: M, held: Held) -> M:
        if self.accepted and self.policy.share == "scales":
            self.refuse("share", "no covariance matrix may leave the site")
        return self.allow(asked, held)

    def limit_expansions(self, asked: SumLoss, held: Held) -> SumLoss:
        if asked.expansions is None:
            return asked
        # The intercept's column holds only means.
        if any((entries < held.coefficients).any() for entries in asked.expansions.blocks):
            self.need_covariance(asked, held)
        # A sample is a set of rows that the driver picks.
        every_row = [1] * len(asked.expansions.strides)
        return replace(asked, expansions=replace(asked.expansions, strides=every_row, thinning=1))

    def release(self, reply: Reply) -> Reply:
        if isinstance(reply, Margins):
            # A maximum is one row's own figure. Its order of magnitude is all that is needed.
            reply = Margins(*map(_up_to_power_of_two, vars(reply).values()))
        if not isinstance(reply, Done | Verdicts):
            self.count(reply)
        return reply

    def count(self, message: Reply | Mail) -> None:
        self._sent[type(message).__name__].update(count=1, bytes=size_of(message))

    def screen(self, error: Exception) -> Exception:
        """The error that the driver gets."""
        if isinstance(error, InputError):
            self._finish_refusal(error, self._sources)
            return error
        if self._dry_run:
            return error
        if isinstance(error, DataChangedError):
            self._record("failed", error=str(error))
            return DataChangedError(f"{self._named.title}: the table changed while it was read")
        # The text of an unforeseen error might quote a cell.
        self._record("failed", error="".join(traceback.format_exception(error)))
        kind = MemoryError if isinstance(error, MemoryError) else RuntimeError
        fault = f"unexpected {type(error).__name__}; the site's audit log has the details"
        return kind(f"{self._named.title}: {fault}")

    def close(self) -> None:
        if self.accepted:
            self.accepted = False
            self._record("ended", sent=self._sent)

    def _finish_refusal(self, error: InputError, sources: Sequence[Source]) -> None:
        """Fit its advice to this site, and log it."""
        if self.policy.group is not None:
            error.reword(within_group(error.template))
        if self._dry_run:
            return
        nodes = [
            {"node": one.node, "table": one.table, "path": one.path, "columns": one.options.wanted}
            for one in sources
            if one.reads_host
        ]
        rule = Refusal.of(error).rule
        self._record("refused", rule=rule, reason=str(error), nodes=nodes, purpose=self.job.purpose)

    def _record(self, event: str, **details: object) -> None:
        try:
            self._audit.write(event, **details)
        except (OSError, ValueError):
            log.error("job %s: the audit log lacks its line '%s'", self.job.id, event)

    def _refuse_code(self) -> NoReturn:
        self.refuse(
            "code", "a loss, penalty or method of your own cannot run here; use a built-in one"
        )

    def refuse(self, rule: str, reason: str) -> NoReturn:
        with self._named.named_in_errors():
            raise refusal(rule, reason)


def _up_to_power_of_two(value: float) -> float:
    return math.ldexp(1.0, math.frexp(value)[1]) if 0 < value < 1e300 else value and math.inf
