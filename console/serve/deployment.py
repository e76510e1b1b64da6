"""A systemd unit and Kubernetes objects that run `serve`. Neither holds a secret."""

import json
import re
from collections.abc import Sequence


def systemd(command: Sequence[str]) -> str:
    return f"""\
# Save this as /etc/systemd/system/fleetctl-serve.service. Then run:
#   useradd --system fleetctl; systemctl enable --now fleetctl-serve
# That user must be able to run the program below, and to write to backup_dir.
# Its config is /etc/fleetctl/config.toml. Put variables, such as GRAPH_SERVICE_AUTH_SECRET, in /etc/fleetctl/env.
[Unit]
Description=fleetctl serve
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
User=fleetctl
StateDirectory=fleetctl
Environment=XDG_STATE_HOME=/var/lib XDG_CONFIG_HOME=/etc
EnvironmentFile=-/etc/fleetctl/env
ExecStart={" ".join(map(_for_systemd, command))}
Restart=always
RestartSec=5s
LimitNOFILE=65536
NoNewPrivileges=yes
PrivateTmp=yes
ProtectSystem=full

[Install]
WantedBy=multi-user.target
"""


def _for_systemd(word: str) -> str:
    word = word.replace("%", "%%").replace("$", "$$")
    return word if re.fullmatch(r"[\w@%+=:,./-]+", word) else json.dumps(word, ensure_ascii=False)


def kubernetes(arguments: Sequence[str], port: int) -> str:
    return f"""\
# Build an image that has fleetctl, and name it below. Then run:
#   kubectl create configmap fleetctl-config --from-file=config.toml
#   kubectl create secret generic fleetctl-env --from-env-file=env
#   kubectl apply -f THIS-FILE
# For backups, set backup_dir to a bucket, or to a folder under /state.
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {{name: fleetctl-serve}}
spec:
  accessModes: [ReadWriteOnce]
  resources: {{requests: {{storage: 10Gi}}}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{name: fleetctl-serve}}
spec:
  replicas: 1
  strategy: {{type: Recreate}}
  selector: {{matchLabels: {{app: fleetctl-serve}}}}
  template:
    metadata:
      labels: {{app: fleetctl-serve}}
      annotations: {{prometheus.io/scrape: "true", prometheus.io/port: "{port}"}}
    spec:
      hostname: fleetctl-serve
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {{type: RuntimeDefault}}
      containers:
        - name: serve
          image: YOUR-IMAGE-WITH-FLEETCTL
          command: {json.dumps(["fleetctl", *(word.replace("$", "$$") for word in arguments)])}
          ports: [{{name: metrics, containerPort: {port}}}]
          env:
            - {{name: XDG_STATE_HOME, value: /state}}
            - {{name: XDG_CONFIG_HOME, value: /config}}
          envFrom: [{{secretRef: {{name: fleetctl-env}}}}]
          readinessProbe: {{httpGet: {{path: /healthz, port: metrics}}}}
          livenessProbe: {{httpGet: {{path: /healthz, port: metrics}}, periodSeconds: 30, failureThreshold: 6}}
          resources: {{requests: {{cpu: 50m, memory: 256Mi}}}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {{drop: [ALL]}}
          volumeMounts:
            - {{name: state, mountPath: /state}}
            - {{name: config, mountPath: /config/fleetctl, readOnly: true}}
            - {{name: tmp, mountPath: /tmp}}
      volumes:
        - {{name: state, persistentVolumeClaim: {{claimName: fleetctl-serve}}}}
        - {{name: config, configMap: {{name: fleetctl-config, optional: true}}}}
        - {{name: tmp, emptyDir: {{}}}}
---
apiVersion: v1
kind: Service
metadata: {{name: fleetctl-serve}}
spec:
  selector: {{app: fleetctl-serve}}
  ports: [{{name: metrics, port: {port}, targetPort: metrics}}]
"""
