# PostgreSQL with the daemon beside it. Push the two images under your own names, and first:
#   kubectl create secret generic rowcast --from-literal=token=... --from-literal=password=... \
#     --from-literal=role-password=...
apiVersion: v1
kind: Service
metadata:
  name: postgres
spec:
  clusterIP: None
  # A pod is ready only while all its containers run. Without this, a daemon that crashed or whose image cannot be
  # pulled would take PostgreSQL out of DNS.
  publishNotReadyAddresses: true
  selector: { app: postgres }
  ports:
    - { name: postgres, port: 5432 }
    - { name: rowcast, port: 7654 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: postgres
spec:
  serviceName: postgres
  selector:
    matchLabels: { app: postgres }
  template:
    metadata:
      labels: { app: postgres }
    spec:
      containers:
        - name: postgres
          image: rowcast-postgres:local
          args: [postgres, "--rowcast.token=$(ROWCAST_TOKEN)"]
          env:
            - { name: PGDATA, value: /data/cluster }
            - name: POSTGRES_PASSWORD
              valueFrom: { secretKeyRef: { name: rowcast, key: password } }
            - name: ROWCAST_ROLE_PASSWORD
              valueFrom: { secretKeyRef: { name: rowcast, key: role-password } }
            - name: ROWCAST_TOKEN
              valueFrom: { secretKeyRef: { name: rowcast, key: token } }
          ports:
            - { name: postgres, containerPort: 5432 }
          readinessProbe:
            exec: { command: [pg_isready, --host=127.0.0.1, --username=postgres] }
          volumeMounts:
            - { name: data, mountPath: /data }

        - name: rowcast
          image: rowcast:local
          args: [serve, --allow-missing, --db=postgres]
          env:
            - { name: PGHOST, value: 127.0.0.1 }
            - { name: PGUSER, value: rowcast }
            - name: PGPASSWORD
              valueFrom: { secretKeyRef: { name: rowcast, key: role-password } }
            - name: ROWCAST_TOKEN
              valueFrom: { secretKeyRef: { name: rowcast, key: token } }
          ports:
            - { name: rowcast, containerPort: 7654 }
          resources:
            requests: { cpu: 250m, memory: 1Gi }
            # Training counts too. A CPU limit would pause the daemon for longer than rowcast.timeout.
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: models, mountPath: /models }
      volumes:
        - { name: models, emptyDir: {} }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
