# Registry replicas on S3. They keep no state, so any of them can go at any time.
#
# Needs three secrets: davit-s3 (AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_REGION, and AWS_ENDPOINT_URL unless it
# is AWS itself), davit-users (htpasswd), and davit-tls (tls.crt and tls.key).
apiVersion: v1
kind: ConfigMap
metadata: {name: davit-registry}
data:
  davit.toml: |
    [serve]
    listen = "0.0.0.0:5000"
    storage = "s3://BUCKET/registry"
    htpasswd = "/etc/davit-users/htpasswd"
    tls_cert = "/etc/davit-tls/tls.crt"
    tls_key = "/etc/davit-tls/tls.key"
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: davit-registry}
spec:
  replicas: 3
  selector:
    matchLabels: &labels {app.kubernetes.io/name: davit, app.kubernetes.io/component: registry}
  template:
    metadata: {labels: *labels}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Five seconds for the service to drop the pod, and davit's 25 for open requests.
      terminationGracePeriodSeconds: 35
      securityContext: {runAsNonRoot: true, fsGroup: 65532, seccompProfile: {type: RuntimeDefault}}
      topologySpreadConstraints:
        - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: *labels}}
      containers:
        - name: registry
          image: davit
          args: [serve, --json]
          envFrom: [{secretRef: {name: davit-s3}}]
          ports: [{name: https, containerPort: 5000}]
          livenessProbe: {httpGet: {path: /healthz, port: https, scheme: HTTPS}}
          readinessProbe: {httpGet: {path: /readyz, port: https, scheme: HTTPS}, timeoutSeconds: 5}
          lifecycle: {preStop: {sleep: {seconds: 5}}}
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: config, mountPath: /etc/davit, readOnly: true}
            - {name: users, mountPath: /etc/davit-users, readOnly: true}
            - {name: tls, mountPath: /etc/davit-tls, readOnly: true}
      volumes:
        - {name: config, configMap: {name: davit-registry}}
        - {name: users, secret: {secretName: davit-users}}
        - {name: tls, secret: {secretName: davit-tls}}
---
apiVersion: v1
kind: Service
metadata: {name: davit-registry}
spec:
  selector: {app.kubernetes.io/name: davit, app.kubernetes.io/component: registry}
  ports: [{name: https, port: 443, targetPort: https}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: davit-registry}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: davit, app.kubernetes.io/component: registry}
---
apiVersion: batch/v1
kind: CronJob
metadata: {name: davit-registry-gc}
spec:
  schedule: 17 3 * * *
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      template:
        spec:
          restartPolicy: OnFailure
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
          containers:
            - name: gc
              image: davit
              args: [serve, gc, --json]
              envFrom: [{secretRef: {name: davit-s3}}]
              securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
              volumeMounts: [{name: config, mountPath: /etc/davit, readOnly: true}]
          volumes: [{name: config, configMap: {name: davit-registry}}]
