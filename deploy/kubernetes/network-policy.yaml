# Ray's ports take connections only from the cluster's own pods and from KubeRay's operator.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dfal-ray
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/part-of: dfal}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/part-of: dfal}
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/name: kuberay-operator}
      ports:
        - {port: 8265}
---
# The HTTP port takes connections from namespaces labelled dfal-client=true.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dfal-api
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: dfal-api}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {dfal-client: "true"}
      ports:
        - {port: 8000}
