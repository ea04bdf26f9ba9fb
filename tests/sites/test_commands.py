"""`dfal site`, and the file of `dfal serve --sites`."""

import hashlib
import re
import stat

import pytest

from dfal_api.cli import main
from dfal_api.server import load_tls
from dfal_api.site_keys import SiteKeys
from dfal_workers.dialling import greeting
from dfal_workers.errors import InputError
from dfal_workers.protocol import codec, forms
from dfal_workers.site.agent import agent
from tests.service.conftest import certificate_and_key  # noqa: F401
from tests.service.harness import ThreadServer, eventually
from tests.sites.conftest import RunningAgent
from tests.sites.hospitals import Hospitals


def group_of(letters):
    return str({"group": {f"site{k}": "ed25519-" + 43 * one for k, one in enumerate(letters)}})


def test_init_prints_one_line_and_keeps_its_key(tmp_path, capsys):
    assert main(["site", "init", str(tmp_path), "--name", "north"]) == 0
    line, advice = capsys.readouterr()
    assert re.fullmatch(r"north: ed25519-[\w-]{43}\n", line) and "dfal site run" in advice
    assert stat.S_IMODE((tmp_path / "dfal-site.key").stat().st_mode) == 0o600
    assert main(["site", "init", str(tmp_path), "--name", "north"]) == 0
    assert capsys.readouterr().out == line
    assert main(["site", "init", str(tmp_path), "--name", "south"]) == 2
    assert "is the site 'north' already" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["no", "1", "1e3"])
def test_a_name_that_yaml_would_misread(tmp_path, name, capsys):
    assert main(["site", "init", str(tmp_path), "--name", name]) == 0
    assert capsys.readouterr().out.startswith(f"{name}: ")


@pytest.mark.parametrize("name", ["", "north ward", "north\n", "-north", "n" * 64])
def test_a_name_must_suit_a_placement(tmp_path, name, capsys):
    assert main(["site", "init", str(tmp_path), f"--name={name}"]) == 2
    assert "cannot name a site" in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "file", "content", "fault"),
    [
        (["--url=http://study.example"], None, None, "plain HTTP is allowed only on loopback"),
        (["--url=study.example"], None, None, "--url must be the service's address"),
        (["--url=https://127.0.0.1:x"], None, None, "--url must be the service's address"),
        (["--url=https://127.0.0.1", "--ca=absent.pem"], None, None, "cannot use absent.pem"),
        ([], "dfal-policy.yaml", None, "a site serves only under a policy"),
        ([], "dfal-policy.yaml", "group: {a: b, c: d}", "group: .*at least 3"),
        ([], "dfal-policy.yaml", "group: {a: b, c: d, e: f}", "group: 'a' needs the public key"),
        ([], "dfal-policy.yaml", group_of("AAB"), "group: two sites have the same key"),
        ([], "dfal-policy.yaml", group_of("ABC"), "group: it must hold the line 'north: ed25519-"),
        ([], "dfal-site.key", None, "make it with 'dfal site init"),
        ([], "dfal-site.key", "text", "is no unencrypted Ed25519 key"),
        ([], "dfal-site.yaml", "{format: 2, name: north}", "dfal-site.yaml: format"),
    ],
)
def test_run_refuses_before_it_connects(tmp_path, capsys, arguments, file, content, fault):
    folder = Hospitals(tmp_path, count=20).folders["north"]
    if file is not None:
        (folder / file).unlink()
    if content is not None:
        (folder / file).write_text(content)
    assert main(["site", "run", str(folder), *(arguments or ["--url=http://127.0.0.1:1"])]) == 2
    assert re.search(fault, capsys.readouterr().err)


def test_a_site_does_not_greet_a_service_that_it_cannot_trust(
    tmp_path,
    certificate_and_key,  # noqa: F811
    monkeypatch,
):
    monkeypatch.setenv("no_proxy", "*")
    said = []
    monkeypatch.setattr(agent.log, "warning", lambda _, reason: said.append(reason))
    folder = Hospitals(tmp_path, count=20).folders["north"]
    server = ThreadServer(tmp_path, tls=load_tls(*certificate_and_key))
    running = RunningAgent(folder, server.url)
    eventually(lambda: said)
    running.stop()
    server.stop()
    assert re.fullmatch("the certificate is not trusted .* with --ca", said[0])


def test_the_services_list_names_a_faulty_line_and_outlives_one(tmp_path):
    hospitals = Hospitals(tmp_path, count=20)
    file = hospitals.write_keys(tmp_path / "sites.txt")
    keys = SiteKeys(file)
    sound = file.read_text()
    for line, fault in (
        ("east: abc", "line 4: expected NAME: PUBLIC_KEY"),
        (f"east: {hospitals.keys['north']}", "line 4: that name or key is already in use"),
    ):
        file.write_text(sound + line)
        assert keys() == hospitals.keys
        with pytest.raises(InputError, match=fault):
            SiteKeys(file)


def spelt_out(form):
    if isinstance(form, dict):
        return {name: spelt_out(part) for name, part in sorted(form.items())}
    if isinstance(form, list):
        return list(map(spelt_out, form))
    # A site refuses a loss or penalty that it lacks, by itself.
    if isinstance(form, forms.Form) and form.name.endswith(("ShardLoss", "TermPenalty")):
        return form.name
    if isinstance(form, forms.Form):
        holders = ("_fields", "_by_name", "_items", "_item", "_form")
        parts = [spelt_out(getattr(form, name)) for name in holders if hasattr(form, name)]
        return [form.name, *parts]
    return form


def test_a_change_to_the_messages_has_a_new_protocol_number():
    """Sites upgrade in their own time. Raise `PROTOCOL`, and then put the new digest here."""
    messages = repr(spelt_out([codec._request_form(), codec._answer_form()]))
    assert (greeting.PROTOCOL, hashlib.sha256(messages.encode()).hexdigest()[:12]) == (
        2,
        "d6db3568738f",
    )
