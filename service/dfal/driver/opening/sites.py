"""Starting the hosts, and having each open its nodes' data."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from functools import cached_property

from dfal.backends.protocol import Backend, HostRequest, JobContext
from dfal.driver.control import RunControl
from dfal.driver.hosting import host_of_nodes
from dfal.driver.network import Counters, Network
from dfal.driver.opening.declaring import job_request
from dfal.driver.opening.keys import agree_on_masks
from dfal.driver.opening.scouting import Scout
from dfal.driver.opening.sizing import plan_hosts
from dfal.driver.opening.sources import node_sources
from dfal.driver.opening.topology import job_graph
from dfal.driver.opening.verdicts import Hearing, hear
from dfal.driver.opening.waiting import ApprovalNeededError
from dfal.driver.problem.agreement import survey_of
from dfal.driver.problem.terms import build_loss, own_code
from dfal.events import NetworkLayout, NodeLayout
from dfal.graph import Graph, build_graph
from dfal.spec import Spec
from dfal.spec.problem import NodeSpec
from dfal.spec.settings import GraphSpec
from dfal_workers.data import Source, Survey
from dfal_workers.model.own_code import loss_with
from dfal_workers.protocol.orders import GraphPart
from dfal_workers.protocol.reading import LoadCode, OpenSites

_EDGES_SHOWN = 2000
"""A drawing of more shows nothing."""


class Sites:
    """One attempt's way to the nodes' rows: all at once, or a table at a time."""

    def __init__(
        self, spec: Spec, backend: Backend, control: RunControl, job: JobContext, counters: Counters
    ) -> None:
        self._spec = spec
        self._backend = backend
        self._control = control
        self._job = job
        self._counters = counters
        self._request = job_request(spec, control)
        self._code = own_code(spec)
        self.hearing = Hearing(0)
        """What the sites said when they were last opened."""

    @cached_property
    def _sources(self) -> list[Source]:
        control = self._control
        with self._scout() as scout:
            return node_sources(
                self._spec, control.files, control.limits, scout.part_names, scout.files
            )

    def graph(self) -> Graph:
        names = [source.node for source in self._sources]
        return job_graph(self._spec, names, self._control.files, self._control.limits)

    @contextmanager
    def open(self) -> Iterator[Network]:
        """All the nodes on their graph, with their rows read.

        Raises one `InputError` for all that the sites refuse, or else `ApprovalNeededError`.
        """
        sources = self._sources
        with self._scout() as scout:
            sources = scout.with_files(sources, self._spec.nodes)
        graph = self.graph()
        placements = [self.node_of(source).placement for source in sources]
        groups, requests = plan_hosts(self._spec, sources, placements, self._backend, self._job)
        self._announce(graph, groups, placements)
        with self._opened(sources, graph, groups, requests) as network:
            if self.hearing.awaited:
                raise ApprovalNeededError(self.hearing.awaited)
            yield network

    def tables(self) -> list[list[Source]]:
        """The nodes, with those together that are parts of one table."""
        tables: list[list[Source]] = []
        for source in self._sources:
            if tables and source.shares_table_with(tables[-1][-1]):
                tables[-1].append(source)
            else:
                tables.append([source])
        return tables

    def survey_alone(self, table: list[Source]) -> Survey:
        """Open one of `tables` on a host of its own, and let go of its rows again."""
        names = [source.node for source in table]
        control = self._control
        # These nodes send each other nothing, so any graph will do.
        graph = build_graph(GraphSpec(type="path"), names, control.files, control.limits, False)
        request = HostRequest(names, self.node_of(table[0]).placement)
        with self._opened(table, graph, [list(range(len(table)))], [request]) as network:
            return survey_of(network)

    def node_of(self, source: Source) -> NodeSpec:
        """A part of a split table has no settings of its own."""
        return self._spec.nodes[source.position] if self._spec.nodes else NodeSpec(name="part")

    def _scout(self) -> AbstractContextManager[Scout]:
        return closing(Scout(self._backend, self._job, self._request))

    def _announce(
        self, graph: Graph, groups: list[list[int]], placements: list[dict[str, str]]
    ) -> None:
        nodes = zip(graph.names, host_of_nodes(groups), placements, strict=True)
        layout = NetworkLayout(
            nodes=[NodeLayout(name=name, host=host, placement=at) for name, host, at in nodes],
            edges=graph.edges[:_EDGES_SHOWN].tolist(),
            edge_count=len(graph.edges),
        )
        self._control.on_event("network", layout.model_dump(mode="json"))

    @contextmanager
    def _opened(
        self,
        sources: list[Source],
        graph: Graph,
        groups: list[list[int]],
        requests: list[HostRequest],
    ) -> Iterator[Network]:
        self.hearing = Hearing(len(sources))
        with closing(self._backend.open(requests, self._job)) as hosts:
            network = Network(hosts, graph, groups, self._counters)
            if self._code:
                network.tell_each([LoadCode(self._code)] * len(groups))
            openings = [self._opening(part, sources) for part in network.parts]
            if self._spec.names_tables or self._control.checking:
                network.count(graph.size, 0)
                self.hearing = hear(hosts, openings, requests)
                if self.hearing.refused:
                    raise self.hearing.error()
            else:
                # Hosts without tables raise their refusals, so the first sum tells of them.
                network.tell_each(openings)
            if hosts.dialled and not self.hearing.awaited:
                agree_on_masks(network, self._job)
            yield network

    def _opening(self, part: GraphPart, sources: list[Source]) -> OpenSites:
        own = [sources[node] for node in part.members[: part.own]]
        nodes = [self.node_of(source) for source in own]
        losses = [loss_with({}, build_loss(node.loss or self._spec.loss)) for node in nodes]
        return OpenSites(self._request, part, own, losses, [node.delay for node in nodes])
