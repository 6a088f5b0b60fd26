# PostgreSQL with the daemon and a daily trainer beside it. Push the two images under your own names, and first:
#   kubectl create secret generic rowcast --from-literal=token=... --from-literal=password=...
apiVersion: v1
kind: Service
metadata:
  name: postgres
spec:
  clusterIP: None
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
            - name: ROWCAST_TOKEN
              valueFrom: { secretKeyRef: { name: rowcast, key: token } }
          ports:
            - { name: postgres, containerPort: 5432 }
          readinessProbe:
            exec: { command: [pg_isready, --host=127.0.0.1, --username=postgres] }
          volumeMounts:
            - { name: data, mountPath: /data }

        # No readiness probe, and no exit for want of a model: either would take the database out of service.
        - name: rowcast
          image: rowcast:local
          args: [serve, --allow-missing]
          env:
            - name: ROWCAST_TOKEN
              valueFrom: { secretKeyRef: { name: rowcast, key: token } }
          ports:
            - { name: rowcast, containerPort: 7654 }
          resources:
            requests: { cpu: 250m, memory: 256Mi }
            # A CPU limit would pause the daemon for longer than rowcast.timeout.
            limits: { memory: 512Mi }
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: models, mountPath: /models, readOnly: true }

        - name: train
          image: rowcast:local
          command: [sh, -c]
          args:
            - >-
              trap exit TERM;
              while :; do (rowcast train --out "$ROWCAST_MODEL" && sleep 1d || sleep 5m) & wait; done
          env:
            - { name: PGHOST, value: 127.0.0.1 }
            - { name: PGUSER, value: postgres }
            - { name: PGDATABASE, value: postgres }
            - name: PGPASSWORD
              valueFrom: { secretKeyRef: { name: rowcast, key: password } }
          resources:
            requests: { cpu: 100m, memory: 1Gi }
          securityContext: *confined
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
