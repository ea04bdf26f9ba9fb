# An autoscaling cluster on AWS, with the service on its head. See docs/deploy.md.
cluster_name: dfal
auth_mode: token
max_workers: 9
idle_timeout_minutes: 10

provider:
  type: aws
  region: eu-west-1

auth:
  ssh_user: ubuntu

docker:
  image: YOUR-REGISTRY/dfal:0.1.0
  container_name: dfal
  run_options:
    - --volume /srv/dfal/data:/data:ro
    - --volume /srv/dfal/state:/state
    - --volume /srv/dfal/audit:/audit
    - --env AWS_REGION=eu-west-1

initialization_commands:
  # Ubuntu comes without Docker, and its first boot may still hold the package lock.
  - &install-docker >-
    command -v docker || { cloud-init status --wait; sudo apt-get update &&
    sudo DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=300 install --yes docker.io; }
  # Only a new login has the group, and Ray keeps its last one for 10 s.
  - &join-docker id -nG | grep -qw docker || { sudo usermod -aG docker "$USER" && sleep 15; }
  - &make-folders >-
    sudo install -d -o 1000 -g 1000 /srv/dfal/data &&
    sudo install -d -o 1000 -g 1000 -m 700 /srv/dfal/state /srv/dfal/audit
# The image has all that is needed. Without these lines, Ray would install its own choices.
setup_commands: []
head_setup_commands: []
worker_setup_commands: []

# aws-roles.yaml makes the instance profiles.
head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}
    node_config:
      <<: &machine
        # Ubuntu Server 24.04 for amd64. Its id differs by region: docs/deploy.md looks it up.
        ImageId: YOUR-UBUNTU-24.04-AMI
        BlockDeviceMappings: [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 100, VolumeType: gp3}}]
      InstanceType: m6i.large
      IamInstanceProfile: {Name: dfal-head}
  general:
    min_workers: 0
    max_workers: 8
    # Jobs ask for this resource to get such a host, and never a site's.
    resources: {general: 1}
    node_config: {<<: *machine, InstanceType: c6i.2xlarge, IamInstanceProfile: {Name: dfal-general}}
    docker:
      # Any job may read this folder.
      worker_run_options: [--env DFAL_DATA_ROOT=s3://YOUR-BUCKET/general]
  # One such type for each site.
  north:
    min_workers: 0
    max_workers: 1
    labels: {site: north}
    resources: {}
    node_config: {<<: *machine, InstanceType: r6i.xlarge, IamInstanceProfile: {Name: dfal-north}}
    # These take the place of the common ones.
    initialization_commands:
      - *install-docker
      - *join-docker
      - *make-folders
      # Mount or write the site's files and policy here, at /srv/dfal/data.
      # A site that brings no policy of its own offers no table: see docs/owner.md.
      - >-
        test -e /srv/dfal/data/dfal-policy.yaml ||
        echo 'audit: /audit/audit.jsonl' | sudo tee /srv/dfal/data/dfal-policy.yaml

head_start_ray_commands:
  - ray stop
  - ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml
  # The loop starts the service again after a crash; the lock keeps a second `ray up` from adding one.
  - >-
    setsid --fork flock --nonblock /tmp/dfal-service.lock sh -c 'while :; do
    dfal serve --address auto --port 8000 --state-dir /state --data-root /data; sleep 5; done'
    >> /state/service.log 2>&1 < /dev/null
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379
