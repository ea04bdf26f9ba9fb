"""The penalties as a menu offers them, made from their definitions."""

from dfal_workers.model.penalties import PENALTIES

PENALTY_CHOICES = {"lasso": ["l1"], "elastic-net": ["l1", "ridge"]} | {
    name: [name] for name in PENALTIES if name != "l1"
}
"""The types of penalty that each name stands for."""


def penalty_title(types: list[str]) -> str:
    if sorted(types) == PENALTY_CHOICES["elastic-net"]:
        return "Elastic net"
    titles = [PENALTIES[each].title if each in PENALTIES else "Your own" for each in types]
    return " + ".join(dict.fromkeys(titles))
