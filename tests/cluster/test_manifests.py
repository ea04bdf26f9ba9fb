"""The files under deploy/, against their schemas and against each other."""

import copy
import json
import os
import subprocess
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml

import dfal
from dfal_workers.site.policy.rules import read_policy
from tests.cluster.manifests import DEPLOY, ROOT, instructions, load, load_all

KUBERAY_SCHEMA = os.environ.get("KUBERAY_SCHEMA")
CLUSTER = load("kubernetes/ray-cluster.yaml")
RESOURCES = [
    resource
    for name in ("api", "sites", "network-policy")
    for resource in load_all(f"kubernetes/{name}.yaml")
]
API_POD = next(r for r in RESOURCES if r["kind"] == "Deployment")["spec"]["template"]


def refuse_unknown_keys(schema):
    """Kubernetes drops keys that it does not know, so its schemas let misspellings pass."""
    if "properties" in schema:
        schema.setdefault("additionalProperties", False)
    for part in (*schema.get("properties", {}).values(), schema.get("items")):
        if part:
            refuse_unknown_keys(part)
    return schema


def test_the_ray_clusters_pods_fit_the_kubernetes_schema():
    for group in (CLUSTER["spec"]["headGroupSpec"], *CLUSTER["spec"]["workerGroupSpecs"]):
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "pod"}}
        pod["spec"] = group["template"]["spec"]
        kubernetes_validate.validate(pod, "1.34", strict=True)
        with pytest.raises(kubernetes_validate.ValidationError):
            kubernetes_validate.validate(pod | {"spec": {"typo": 1}}, "1.34", strict=True)


@pytest.mark.skipif(not KUBERAY_SCHEMA, reason="set KUBERAY_SCHEMA to ray.io_rayclusters.yaml")
def test_the_ray_cluster_fits_the_kuberay_schema():
    definition = yaml.load(Path(KUBERAY_SCHEMA).read_text(), yaml.CSafeLoader)
    v1 = next(v for v in definition["spec"]["versions"] if v["name"] == "v1")
    validator = jsonschema.Draft4Validator(refuse_unknown_keys(v1["schema"]["openAPIV3Schema"]))
    validator.validate(CLUSTER)
    misspelt = copy.deepcopy(CLUSTER)
    misspelt["spec"]["workerGroupSpecs"][1]["lables"] = {}
    assert not validator.is_valid(misspelt)


@pytest.mark.parametrize("resource", RESOURCES, ids=lambda resource: resource["kind"])
def test_resources_fit_the_kubernetes_schemas(resource):
    kubernetes_validate.validate(resource, "1.34", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate({**resource, "spec": {"typo": 1}}, "1.34", strict=True)


@pytest.mark.parametrize("name", ["compose.yaml", "compose.bucket.yaml"])
def test_the_compose_files_fit_their_schema(name):
    schema = files("check_jsonschema") / "builtin_schemas/vendor/compose-spec.json"
    jsonschema.validate(load(name), json.loads(schema.read_text()))


def test_the_launcher_file_fits_rays_schema():
    config = load("ray-up.yaml")
    jsonschema.validate(
        config, json.loads((files("ray") / "autoscaler/ray-schema.json").read_text())
    )
    for section in (config, *config["available_node_types"].values()):
        for command in (line for key in section if "_commands" in key for line in section[key]):
            subprocess.run(["bash", "-n", "-c", command], check=True)  # Parses; runs nothing.


def test_the_versions_are_the_installed_ones():
    assert CLUSTER["spec"]["rayVersion"] == version("ray")
    assert load("kubernetes/kustomization.yaml")["images"][0]["newTag"] == dfal.__version__
    assert load("ray-up.yaml")["docker"]["image"].endswith(f":{dfal.__version__}")


def test_kubernetes_starts_the_service_as_compose_does():
    """Compose's commands are the ones that the cluster tests run."""
    head = f"{CLUSTER['metadata']['name']}-head-svc:6379"
    compose = load("compose.yaml")["services"]["api"]["command"]
    expected = [head if word == "head:6379" else word for word in compose]
    assert API_POD["spec"]["containers"][0]["command"] == expected


def test_every_secret_in_use_is_generated():
    kustomization = load("kubernetes/kustomization.yaml")
    generated = {(s["name"], s["files"][0].split("=")[0]) for s in kustomization["secretGenerator"]}
    references = [v["valueFrom"]["secretKeyRef"] for v in API_POD["spec"]["containers"][0]["env"]]
    assert {(reference["name"], reference["key"]) for reference in references} == generated
    assert (CLUSTER["spec"]["authOptions"]["secretName"], "auth_token") in generated
    assert all((DEPLOY / "kubernetes" / name).exists() for name in kustomization["resources"])


def test_every_pod_is_unprivileged_and_behind_the_network_policy():
    groups = [CLUSTER["spec"]["headGroupSpec"], *CLUSTER["spec"]["workerGroupSpecs"]]
    guarded = next(r for r in RESOURCES if r["metadata"]["name"] == "dfal-ray")["spec"]
    for pod in [API_POD, *(group["template"] for group in groups)]:
        assert pod["spec"]["securityContext"]["runAsNonRoot"]
        assert guarded["podSelector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()
    containers = [one for group in groups for one in group["template"]["spec"]["containers"]]
    for one in (*containers, *API_POD["spec"]["containers"], CLUSTER["spec"]["autoscalerOptions"]):
        assert one["securityContext"]["allowPrivilegeEscalation"] is False
        assert one["securityContext"]["capabilities"] == {"drop": ["ALL"]}


def test_the_launcher_names_one_machine_image_for_every_node_type():
    """Ray's default is a machine-learning image on Ubuntu 18.04, and only in some regions."""
    kinds = load("ray-up.yaml")["available_node_types"].values()
    (image,) = {kind["node_config"]["ImageId"] for kind in kinds}
    assert image in (ROOT / "docs/deploy.md").read_text()


def assert_closed_and_logged(root, writable):
    policy = read_policy(root)
    assert not policy.tables
    assert str(Path(policy.audit).parent) in writable


def test_every_site_of_compose_has_a_policy_and_a_lasting_log():
    for site in ("north", "south", "west"):
        volumes = [each.split(":") for each in load("compose.yaml")["services"][site]["volumes"]]
        (root,) = (source for source, target, *_ in volumes if target == "/data")
        assert_closed_and_logged(DEPLOY / root, [each[-1] for each in volumes])


def test_every_site_on_kubernetes_has_a_policy_and_a_lasting_log(tmp_path):
    named = {resource["metadata"]["name"]: resource for resource in RESOURCES}
    sites = [group for group in CLUSTER["spec"]["workerGroupSpecs"] if "labels" in group]
    assert sites
    for pod in (group["template"]["spec"] for group in sites):
        (container,), volumes = pod["containers"], {one["name"]: one for one in pod["volumes"]}
        mounts = {one["mountPath"]: volumes[one["name"]] for one in container["volumeMounts"]}
        (root,) = (one["value"] for one in container["env"] if one["name"] == "DFAL_DATA_ROOT")
        for name, text in named[mounts[root]["configMap"]["name"]]["data"].items():
            (tmp_path / name).write_text(text)
        claims = {at: one.get("persistentVolumeClaim", {}) for at, one in mounts.items()}
        assert_closed_and_logged(
            tmp_path, [at for at in claims if claims[at].get("claimName") in named]
        )


def test_each_host_may_have_keys_of_its_own_for_a_bucket():
    hosts = load("compose.yaml")["services"] | load("compose.bucket.yaml")["services"]
    for name, service in hosts.items():
        is_host = service["command"][1] == "host"
        expected = [{"path": f"{name}.env", "required": False}] if is_host else None
        assert service.get("env_file") == expected
    assert "*.env" in (DEPLOY / ".gitignore").read_text().split()
    for group in CLUSTER["spec"]["workerGroupSpecs"]:
        (container,) = group["template"]["spec"]["containers"]
        secret = {"name": f"dfal-bucket-{group['groupName']}", "optional": True}
        assert container["envFrom"] == [{"secretRef": secret}]
        # `env` comes before a secret, which so can move only a general host's data root.
        fixed = [variable["name"] for variable in container.get("env", [])]
        assert ("DFAL_DATA_ROOT" in fixed) == ("labels" in group)


@pytest.mark.parametrize("dockerfile", ["Dockerfile", "site/Dockerfile"])
def test_the_image_copies_files_that_exist_and_drops_root(dockerfile):
    allowed = (DEPLOY / f"{dockerfile}.dockerignore").read_text().split()
    for *sources, _ in instructions("COPY", dockerfile):
        for source in sources:
            assert (ROOT / source).exists()
            assert f"!{source}" in allowed
    assert instructions("USER", dockerfile) == [["1000"]]
