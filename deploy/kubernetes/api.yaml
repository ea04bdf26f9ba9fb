apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dfal-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 20Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dfal-api
spec:
  # Two services cannot share a state folder, so the old pod ends before the new one starts.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: dfal-api}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dfal-api, app.kubernetes.io/part-of: dfal}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
        # Or each start would open every file of the state folder to the group again.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: api
          image: dfal
          command:
            [dfal-start, service, "dfal-head-svc:6379",
             --host, 0.0.0.0, --port, "8000", --state-dir, /state, --data-root, /data]
          env:
            - name: RAY_AUTH_TOKEN
              valueFrom:
                secretKeyRef: {name: dfal-ray-token, key: auth_token}
            - name: DFAL_TOKEN
              valueFrom:
                secretKeyRef: {name: dfal-api-token, key: token}
          ports:
            - {name: http, containerPort: 8000}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          resources:
            limits: {cpu: "2", memory: 4Gi}
          volumeMounts:
            - {name: state, mountPath: /state}
            - {name: object-store, mountPath: /dev/shm}
      volumes:
        - name: state
          persistentVolumeClaim: {claimName: dfal-state}
        - name: object-store
          emptyDir: {medium: Memory}
---
apiVersion: v1
kind: Service
metadata:
  name: dfal-api
spec:
  selector: {app.kubernetes.io/name: dfal-api}
  ports:
    - {name: http, port: 8000, targetPort: http}
