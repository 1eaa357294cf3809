# Three members in Kubernetes, without TLS or auth. Set the image to where you have pushed it.
# `replicas` is not a way to grow: members must be added to the cluster first.
apiVersion: v1
kind: Service
metadata:
  name: chainfire-peers
spec:
  clusterIP: None
  # Members must find each other before any of them can be ready.
  publishNotReadyAddresses: true
  selector: {app: chainfire}
  ports:
    - {name: client, port: 2379}
    - {name: peer, port: 2380}
---
apiVersion: v1
kind: Service
metadata:
  name: chainfire
spec:
  selector: {app: chainfire}
  ports:
    - {name: client, port: 2379}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: chainfire
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: chainfire}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: chainfire
spec:
  serviceName: chainfire-peers
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: chainfire}
  template:
    metadata:
      labels: {app: chainfire}
    spec:
      # A Service named chainfire would otherwise set variables that look like the server's own.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 2379
        fsGroup: 2379
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {app: chainfire}
      containers:
        - name: chainfire
          image: chainfire:0.1.0
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            # The members' names include it, so that they resolve from other namespaces too.
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
          command:
            - etcd
            - --name=$(POD)
            - --data-dir=/var/lib/etcd/data
            - --listen-client-urls=http://0.0.0.0:2379
            - --listen-peer-urls=http://0.0.0.0:2380
            - --listen-metrics-urls=http://0.0.0.0:2381
            - --advertise-client-urls=http://$(POD).chainfire-peers.$(NAMESPACE).svc:2379
            - --initial-advertise-peer-urls=http://$(POD).chainfire-peers.$(NAMESPACE).svc:2380
            - --initial-cluster=chainfire-0=http://chainfire-0.chainfire-peers.$(NAMESPACE).svc:2380,chainfire-1=http://chainfire-1.chainfire-peers.$(NAMESPACE).svc:2380,chainfire-2=http://chainfire-2.chainfire-peers.$(NAMESPACE).svc:2380
            - --auto-compaction-retention=1h
          startupProbe:
            httpGet: {path: /livez, port: 2381}
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /livez, port: 2381}
          readinessProbe:
            httpGet: {path: /readyz, port: 2381}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: data, mountPath: /var/lib/etcd}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
