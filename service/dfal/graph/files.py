"""Graph files: GraphML, GML and edge lists."""

import re

import networkx as nx
import numpy as np

from dfal.inputs import Files
from dfal.spec.settings import GraphSpec
from dfal_workers.arrays import Indices
from dfal_workers.data.files import open_file
from dfal_workers.data.names import some
from dfal_workers.data.text import decode
from dfal_workers.errors import InputError, LimitError

_LARGEST_FILE = 64 * 2**20
_GML_START = re.compile(r"^\s*graph\s*\[", re.MULTILINE)
_HEADERS = ({"source", "target"}, {"from", "to"})


def read_edges(spec: GraphSpec, names: list[str], files: Files, in_file_order: bool) -> Indices:
    where = f"graph file '{spec.path or spec.dataset}'"
    graph = _parse(_read(spec, files, where), where)
    position = {name: i for i, name in enumerate(names)}
    by_id = {vertex: str(vertex) for vertex in graph}
    by_label = {
        v: str(facts.get("label", facts.get("name", v))) for v, facts in graph.nodes.items()
    }
    for naming in (by_label, by_id):
        if len(set(naming.values())) == len(naming) and set(naming.values()) <= position.keys():
            index = {vertex: position[name] for vertex, name in naming.items()}
            break
    else:
        if not in_file_order:
            # The file's own words stay out of the message: it might be any file under the root.
            absent = [name for name in names if name not in by_label.values()]
            detail = f"it lacks {some(absent)}" if absent else "it has others, or repeats some"
            raise InputError(f"{where} must name each node of the spec once, but {detail}")
        if len(graph) != len(names):
            raise InputError(f"{where} has {len(graph)} nodes, but the data has {len(names)} parts")
        index = {vertex: i for i, vertex in enumerate(graph)}
    return np.array([(index[a], index[b]) for a, b in graph.edges()], dtype=np.intp).reshape(-1, 2)


def _read(spec: GraphSpec, files: Files, where: str) -> str:
    path, confined = spec.path or "", files.confined
    if spec.dataset is not None:
        if files.dataset is None:
            raise InputError("graph.dataset names an upload, which only the service has")
        path, confined = str(files.dataset(spec.dataset).absolute()), False
    try:
        with open_file(path, files.base, confined) as stream:
            content = stream.read(_LARGEST_FILE + 1)
        if len(content) > _LARGEST_FILE:
            raise LimitError(f"it is larger than {_LARGEST_FILE} bytes")
        return decode(content).utf8.decode()
    except InputError as error:
        raise type(error)(f"{where}: {error}") from None


def _parse(text: str, where: str) -> nx.Graph:
    is_xml = text.lstrip().startswith("<")
    if not is_xml and not _GML_START.search(text):
        return _edge_list(text, where)
    try:
        if is_xml:
            return nx.parse_graphml(text.lstrip(), force_multigraph=True)
        # Published files repeat edges without saying that they are multigraphs.
        text = re.sub(r"^\s*multigraph\s+\d+", "", text, flags=re.MULTILINE)
        return nx.parse_gml(_GML_START.sub("graph [ multigraph 1", text, count=1), label=None)
    except Exception:  # networkx lets many kinds of error out of a malformed file.
        raise InputError(f"{where} is not valid {'GraphML' if is_xml else 'GML'}") from None


def _edge_list(text: str, where: str) -> nx.Graph:
    graph = nx.Graph()
    for number, line in enumerate(text.splitlines(), 1):
        if not line.strip(" \t,;") or line.lstrip().startswith("#"):
            continue
        cells = re.split(r"[,;\t]", line) if re.search(r"[,;\t]", line) else line.split()
        ends = [cell.strip().strip('"') for cell in cells[:2]]
        if len(ends) < 2 or not all(ends):
            raise InputError(f"{where}, line {number}: an edge needs two node names")
        if len(graph) or {end.lower() for end in ends} not in _HEADERS:
            graph.add_edge(*ends)
    if all(re.fullmatch(r"[0-9]{1,9}", vertex) for vertex in graph):
        # A list has no order of nodes of its own, so numbers stand for it.
        ordered = nx.empty_graph(sorted(graph, key=int))
        ordered.add_edges_from(graph.edges)
        return ordered
    return graph
