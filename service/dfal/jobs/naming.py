"""A name for a job whose spec has none."""

from dfal.menus import penalty_title
from dfal.spec import Spec


def default_name(spec: Spec) -> str:
    """Such as `diagnosis: logistic, lasso, 3 sites`."""
    sections = [spec.data, *(node.data for node in spec.nodes)]
    target = next((data.target for data in sections if data and data.target), None)
    owners = [spec, *spec.nodes]
    loss = next(filter(None, (getattr(owner, "loss", None) for owner in owners)), None)
    types = {each.type: None for owner in owners for each in getattr(owner, "penalties", [])}
    split = spec.data.split if spec.data else None
    count = len(spec.nodes) or (split and split.parts) or 1
    model = [spec.coupling and "coupled", loss and loss.type, penalty_title(list(types)).lower()]
    parts = [
        *(model if spec.kind == "fit" else [spec.kind + f" by {spec.by}" * bool(spec.by)]),
        f"by {split.by}" if split and split.by else f"{count:,} site{'s' * (count > 1)}",
    ]
    return f"{target}: " * bool(target) + ", ".join(filter(None, parts))
