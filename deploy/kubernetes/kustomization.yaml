# See docs/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [ray-cluster.yaml, sites.yaml, api.yaml, network-policy.yaml]

images:
  - {name: dfal, newName: YOUR-REGISTRY/dfal, newTag: 0.1.0}

# Two secrets, because Ray's token runs code on every host and the service's only submits jobs.
secretGenerator:
  - {name: dfal-ray-token, files: [auth_token=ray.token]}
  - {name: dfal-api-token, files: [token=api.token]}
generatorOptions:
  disableNameSuffixHash: true
