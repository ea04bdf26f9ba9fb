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

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}
    node_config: {InstanceType: m6i.large}
  general:
    min_workers: 0
    max_workers: 8
    resources: {}
    node_config: {InstanceType: c6i.2xlarge}
  # One such type for each site. Mount its files at /srv/dfal/data in `initialization_commands`.
  north:
    min_workers: 0
    max_workers: 1
    labels: {site: north}
    resources: {}
    node_config: {InstanceType: r6i.xlarge}

initialization_commands:
  - sudo install -d -o 1000 -g 1000 /srv/dfal/data /srv/dfal/state /srv/dfal/audit
  # A site that brings no policy of its own offers no table: see docs/policy.md.
  - >-
    test -e /srv/dfal/data/dfal-policy.yaml ||
    echo 'audit: /audit/audit.jsonl' | sudo tee /srv/dfal/data/dfal-policy.yaml
setup_commands: []
head_setup_commands:
  - pip install --user boto3
worker_setup_commands: []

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
