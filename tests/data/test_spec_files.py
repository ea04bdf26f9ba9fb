"""Spec files as people save them."""

import json

import pytest

from dfal import InputError
from dfal.spec import load_spec

YAML = """\
data: {path: région.csv, target: no, positive: [yes], exclude: 007}
loss:
  type: logistic
standardize: yes
solver:
  tolerance: 1e-7
"""
PLAIN = {
    "data": {"path": "région.csv", "target": "no", "positive": ["yes"], "exclude": ["007"]},
    "loss": {"type": "logistic"},
    "standardize": True,
    "solver": {"tolerance": 1e-7},
}
JSON = json.dumps(PLAIN, indent=1, ensure_ascii=False)


@pytest.fixture
def load(tmp_path):
    def run(content, name="spec.yaml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_spec(tmp_path / name)

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(("text", "name"), [(YAML, "a.yaml"), (JSON, "a.JSON"), (JSON, "a")])
def test_encodings_and_plain_scalars(load, encoding, text, name):
    spec = load(text.replace("\n", "\r\n").encode(encoding), name)
    assert spec.model_dump(exclude_unset=True) == PLAIN


@pytest.mark.parametrize("text", [f"```yaml\n{YAML}```\n", YAML.replace(": ", ":\xa0")])
def test_text_copied_from_a_web_page(load, text):
    assert load(text).model_dump(exclude_unset=True) == PLAIN


def test_anchors_and_merges(load):
    text = "loss: {type: squared}\nnodes:\n- &n {name: a, data: {path: a}}\n- {<<: *n, name: b}"
    assert [(node.name, node.data.path) for node in load(text).nodes] == [("a", "a"), ("b", "a")]


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (YAML + "loss: {type: squared}", "a.yaml", "line 7: the key 'loss' appears twice"),
        ('{"loss": 1, "loss": 2}', "a.json", "'loss' appears twice"),
        (YAML.replace("  type", "\ttype"), "a.yaml", "line 3.*not tabs"),
        ("a: [1, 2\nb: 3", "a.yaml", "line 2"),
        ('{\n"a": 1,\n}', "a.json", "line [23].*comma"),
        ("// note\n{}", "a.json", "line 1.*no comments"),
        (BOMB, "a.yaml", "aliases expand"),
        ("a: &a [*a]", "a.yaml", "aliases expand"),
        ("[" * 100_000, "a.yaml", "nest"),
        ("[" * 100_000, "a.json", "too deeply"),
        ("a: !!python/name:os.getcwd", "a.yaml", "line 1"),
        ("name: Тула".encode("cp1251"), "a.yaml", "save the file as UTF-8"),
        ("", "a.yaml", "empty"),
        ("a,y\n1,2\n", "a.csv", "a spec is a mapping"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_faults_are_named(load, text, name, message):
    with pytest.raises(InputError, match=message):
        load(text, name)
