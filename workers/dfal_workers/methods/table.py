"""The methods that run between nodes, by name."""

from dfal_workers.methods.admm import Admm, SplitAdmm
from dfal_workers.methods.afal import Afal
from dfal_workers.methods.base import Method
from dfal_workers.methods.dfal import Dfal
from dfal_workers.methods.edge_admm import EdgeAdmm
from dfal_workers.methods.gradient_tracking import Nids, PgExtra
from dfal_workers.methods.rbcd import Rbcd

METHODS: dict[str, type[Method]] = {
    "dfal": Dfal,
    "afal": Afal,
    "afal-rbcd": Rbcd,
    "edge-admm": EdgeAdmm,
    "admm": Admm,
    "sadmm": SplitAdmm,
    "nids": Nids,
    "pg-extra": PgExtra,
}
