# The daemon on each node. The node's own agent talks to /run/davit/davit.sock, and finds the disks at the paths that
# the daemon reports, which are the same inside the pod and on the node.
#
# Needs the config map davit-keys, with the publisher's cosign.pub.
apiVersion: v1
kind: ConfigMap
metadata: {name: davit-daemon}
data:
  davit.toml: |
    [trust]
    keys = ["/etc/davit-keys/cosign.pub"]

    [cache]
    max_bytes = "100GiB"
---
apiVersion: apps/v1
kind: DaemonSet
metadata: {name: davit-daemon}
spec:
  selector:
    matchLabels: &labels {app.kubernetes.io/name: davit, app.kubernetes.io/component: daemon}
  template:
    metadata: {labels: *labels}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      nodeSelector: {kubernetes.io/os: linux}
      # The kubelet makes the node's folders for root. Root here has no capabilities.
      securityContext: {runAsUser: 0, runAsGroup: 0, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: daemon
          image: davit
          args: [daemon, --json, --socket, /run/davit/davit.sock, --metrics-listen, "0.0.0.0:9464"]
          ports: [{name: metrics, containerPort: 9464}]
          livenessProbe: {tcpSocket: {port: metrics}}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: state, mountPath: /var/lib/davit}
            - {name: socket, mountPath: /run/davit}
            - {name: config, mountPath: /etc/davit, readOnly: true}
            - {name: keys, mountPath: /etc/davit-keys, readOnly: true}
      volumes:
        - {name: state, hostPath: {path: /var/lib/davit, type: DirectoryOrCreate}}
        - {name: socket, hostPath: {path: /run/davit, type: DirectoryOrCreate}}
        - {name: config, configMap: {name: davit-daemon}}
        - {name: keys, configMap: {name: davit-keys}}
