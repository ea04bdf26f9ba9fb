# Each site's rules and its audit log: see docs/owner.md.
# Jobs can read nothing at a site until a table is listed.
apiVersion: v1
kind: ConfigMap
metadata:
  name: dfal-policy-north
data:
  dfal-policy.yaml: |
    audit: /audit/audit.jsonl
    tables:
      # visits: {path: /data/visits.csv, allow: [age, sex, outcome]}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dfal-audit-north
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: dfal-policy-south
data:
  dfal-policy.yaml: |
    audit: /audit/audit.jsonl
    tables:
      # visits: {path: /data/visits.csv, allow: [age, sex, outcome]}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dfal-audit-south
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
