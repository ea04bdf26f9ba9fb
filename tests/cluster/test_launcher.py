"""deploy/ray-up.yaml and its roles, through Ray's own code and against stand-ins for AWS."""

import json
import os
import tomllib
from itertools import pairwise

import boto3
import pytest
from moto import mock_aws
from werkzeug.wrappers import Request, Response

from dfal_workers.data import Options, Source
from dfal_workers.errors import InputError
from dfal_workers.model.losses.squared import Squared
from dfal_workers.protocol.reading import JobRequest
from dfal_workers.site.policy.admission import admit_table, open_freely, policy_over
from dfal_workers.site.policy.rules import read_policy
from tests.cluster.launcher import as_ray_reads_it, docker_run, initialize
from tests.cluster.manifests import ROOT, image_environment, instructions, load
from tests.s3 import parquet, running_s3, serving

KINDS = load("ray-up.yaml")["available_node_types"]
RESOURCES = load("aws-roles.yaml")["Resources"]
ROLE_OF_PROFILE = {
    one["Properties"]["InstanceProfileName"]: one["Properties"]["Roles"][0]["Ref"]
    for one in RESOURCES.values()
    if one["Type"] == "AWS::IAM::InstanceProfile"
}
ROWS = parquet({"x": [float(i) for i in range(30)], "y": [float(i % 7) for i in range(30)]})

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="the commands give folders to user 1000")


def role_of(kind):
    return ROLE_OF_PROFILE[KINDS[kind]["node_config"]["IamInstanceProfile"]["Name"]]


def rights_of(kind):
    (policy,) = RESOURCES[role_of(kind)]["Properties"]["Policies"]
    return {statement["Action"]: statement for statement in policy["PolicyDocument"]["Statement"]}


@Request.application
def machines_role(request):
    """Answers as a machine's metadata service does."""
    if not request.path.endswith("/security-credentials/role"):
        return Response("role")
    keys = {"AccessKeyId": "of-the-role", "SecretAccessKey": "made-up", "Token": "made-up"}
    return Response(json.dumps(keys | {"Expiration": "2100-01-01T00:00:00Z"}))


@pytest.fixture
def s3(monkeypatch):
    with running_s3() as server, serving(machines_role) as metadata:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            monkeypatch.delenv(name)
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.environment["AWS_ENDPOINT_URL"])
        monkeypatch.setenv("AWS_METADATA_ENDPOINT", metadata)
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        server.region = load("ray-up.yaml")["provider"]["region"]
        yield server


def start_host(kind, s3, folder, monkeypatch):
    """Gives this process the host's region and role, and returns its data root."""
    initialize(kind, folder)
    words = docker_run(kind, image_environment())
    # From a network of its own, a container is one hop too far for the machine's role.
    assert "--net=host" in words
    given = dict(pair.split("=", 1) for flag, pair in pairwise(words) if flag == "--env")
    monkeypatch.setenv("AWS_REGION", given["AWS_REGION"])
    rights = rights_of(kind)
    pattern = rights["s3:ListBucket"]["Condition"]["StringLike"]["s3:prefix"]
    assert rights["s3:GetObject"]["Resource"] == {"Fn::Sub": f"arn:aws:s3:::${{Bucket}}/{pattern}"}
    s3.limit_role(pattern.removesuffix("*"))
    return given.get("DFAL_DATA_ROOT", str(folder / "data")).replace("YOUR-BUCKET", s3.bucket)


def rows_read(root, **place):
    sources = [Source("node", base="/data", confined=True, options=Options(target="y"), **place)]
    job = JobRequest("job", None, "covariance", None)
    if (policy := policy_over(sources, root)) is None:
        return open_freely(sources, root)[0].site.survey().rows
    return admit_table(policy, job, sources[0], Squared(), root).site.survey().rows


@as_root
def test_a_general_host_reads_its_folder_by_its_role(s3, tmp_path, monkeypatch):
    for key in ("general/visits/0.parquet", "general/visits/1.parquet", "north/visits.parquet"):
        s3.put(key, ROWS)
    root = start_host("general", s3, tmp_path, monkeypatch)
    assert rows_read(root, path="visits") == 60
    with pytest.raises(InputError, match="outside the data root"):
        rows_read(root, path=s3.url("north/visits.parquet"))


@as_root
def test_a_site_reads_only_the_tables_that_it_lists_in_its_folder(s3, tmp_path, monkeypatch):
    s3.put("north/visits/0.parquet", ROWS)
    root = start_host("north", s3, tmp_path, monkeypatch)
    with pytest.raises(InputError, match="refused by the site's policy"):
        rows_read(root, path=s3.url("north/visits"))
    policy = {"tables": {"visits": {"path": s3.url("north/visits")}}}
    (tmp_path / "data/dfal-policy.yaml").write_text(json.dumps(policy))
    assert rows_read(root, table="visits") == 30


@as_root
@pytest.mark.parametrize("kind", KINDS)
def test_only_a_site_without_a_policy_is_given_one(kind, tmp_path):
    initialize(kind, tmp_path)
    policy = read_policy(tmp_path / "data")
    if "labels" not in KINDS[kind]:
        assert policy is None
        return
    assert (policy.tables, policy.audit) == ({}, "/audit/audit.jsonl")
    assert "/srv/dfal/audit:/audit" in docker_run(kind, image_environment())
    (tmp_path / "data/dfal-policy.yaml").write_text("min_rows: 50")
    initialize(kind, tmp_path)
    assert read_policy(tmp_path / "data").min_rows == 50


def test_every_type_of_node_begins_with_the_common_commands():
    config = as_ray_reads_it()
    common = config.get_config("initialization_commands")
    for kind in KINDS:
        assert config.get_initialization_commands(kind)[: len(common)] == common


def test_the_head_may_pass_on_each_workers_role():
    passed = [arn["Fn::GetAtt"][0] for arn in rights_of("head")["iam:PassRole"]["Resource"]]
    assert passed == [role_of(kind) for kind in KINDS if kind != "head"]


def test_boto3_comes_with_the_image_and_no_node_installs_anything():
    (install,) = (words for words in instructions("RUN") if words[0] == "pip")
    assert install[-1] == "/source[aws]"
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["optional-dependencies"]["aws"][0].startswith("boto3")
    config = as_ray_reads_it()
    assert config.get_head_setup_commands() == []
    assert not any(map(config.get_worker_setup_commands, KINDS))


@mock_aws
def test_rays_provider_starts_each_machine_with_its_profile(tmp_path, monkeypatch):
    from ray.autoscaler._private.aws.node_provider import AWSNodeProvider

    monkeypatch.setenv("HOME", str(tmp_path))  # Ray writes an SSH key there.
    config = load("ray-up.yaml")
    ec2 = boto3.client("ec2", config["provider"]["region"])
    image = ec2.describe_images()["Images"][0]["ImageId"]
    for kind in config["available_node_types"].values():
        kind["node_config"]["ImageId"] = image
    for name in ROLE_OF_PROFILE:
        boto3.client("iam").create_instance_profile(InstanceProfileName=name)
    config = AWSNodeProvider.bootstrap_config(config)
    provider = AWSNodeProvider(config["provider"], config["cluster_name"])
    for name, kind in config["available_node_types"].items():
        tags = {"ray-node-type": "worker", "ray-launch-config": name}
        (machine,) = provider.create_node(kind["node_config"], tags, 1)
        (found,) = ec2.describe_instances(InstanceIds=[machine])["Reservations"]
        assert found["Instances"][0]["IamInstanceProfile"]["Arn"].endswith(f"/dfal-{name}")
