"""What the sites say to a job. All are heard before any refusal is raised."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from dfal.backends.protocol import Handle, HostRequest, Hosts, own_labels
from dfal_workers.data import Source
from dfal_workers.data.names import some
from dfal_workers.errors import InputError, LimitError, PolicyError
from dfal_workers.protocol.reading import OpenSites, Refusal, Verdicts
from dfal_workers.records import Record

_NAMED = 100


class Awaited(Record):
    """An approval that some nodes of one host need."""

    nodes: list[str]
    placement: Mapping[str, str]
    request: str | None
    """Its id at the site. A check files none."""
    reasons: list[str]

    @property
    def title(self) -> str:
        labels = ", ".join(f"{key}: {value}" for key, value in own_labels(self.placement).items())
        return _nodes(self.nodes) + (f" at {{{labels}}}" if labels else "")


@dataclass
class Hearing:
    nodes: int
    """How many were asked."""
    refused: list[tuple[Source, Refusal]] = field(default_factory=list)
    awaited: list[Awaited] = field(default_factory=list)

    def error(self) -> InputError:
        """One for all the refusals. Its `rule` is the first's that has one."""
        refusals = [refusal for _, refusal in self.refused]
        text = refusals[0].text if len(refusals) == 1 else self._summary()
        if rule := next((refusal.rule for refusal in refusals if refusal.rule), None):
            error = PolicyError(text)
            error.rule = rule
            return error
        return (LimitError if all(one.over_limit for one in refusals) else InputError)(text)

    def _summary(self) -> str:
        groups: dict[tuple[str, str], list[Source]] = {}
        for source, refusal in self.refused:
            reason = refusal.text.removeprefix(f"{source.title}: ")
            groups.setdefault((refusal.rule or "", reason), []).append(source)
        lines = [f"{len(self.refused)} of the {self.nodes} nodes cannot take part:"]
        for (_, reason), sources in sorted(groups.items(), key=lambda group: group[0][0]):
            names = [source.node for source in sources]
            who = sources[0].title if len(sources) == 1 else f"each of the {_nodes(names)}"
            lines.append(f"- {who}: {reason}")
        return "\n".join(lines)


def hear(hosts: Hosts, openings: Sequence[OpenSites], requests: Sequence[HostRequest]) -> Hearing:
    """Each host answers the driver itself, since in a sum one's error would hide the others'."""
    answers: list[Handle | InputError] = []
    for host, opening in enumerate(openings):
        try:
            (handle,) = hosts.call(host, opening)
            hosts.start(handle)
            answers.append(handle)
        except InputError as error:
            answers.append(error)
    hearing = Hearing(sum(len(opening.sources) for opening in openings))
    for answer, opening, request in zip(answers, openings, requests, strict=True):
        sources = opening.sources
        verdicts = _verdicts(hosts, answer, sources)
        refused = verdicts.refused
        hearing.refused += [
            (one, refused[one.position]) for one in sources if one.position in refused
        ]
        if waiting := [one for one in sources if one.position in verdicts.waiting]:
            wait = verdicts.waiting[waiting[0].position]
            names = [source.node for source in waiting]
            hearing.awaited.append(Awaited(names, request.placement, wait.request, wait.reasons))
    hearing.refused.sort(key=lambda pair: pair[0].position)
    return hearing


def _verdicts(hosts: Hosts, answer: Handle | InputError, sources: list[Source]) -> Verdicts:
    if not isinstance(answer, InputError):
        try:
            verdicts: Verdicts = hosts.get(answer)
            return verdicts
        except InputError as error:
            answer = error
    named = next((one for one in sources if answer.template.startswith(one.title)), None)
    if named is None or not isinstance(answer, PolicyError):
        return Verdicts({(named or sources[0]).position: Refusal.of(answer)})
    # A policy that refuses the whole host names only its first node.
    reason = answer.template.removeprefix(named.title)
    concerned = [one for one in sources if one.reads_host] or sources
    return Verdicts({one.position: Refusal(one.title + reason, answer.rule) for one in concerned})


def _nodes(names: Sequence[str]) -> str:
    return f"node{'s' * (len(names) > 1)} {some(names, _NAMED)}"
