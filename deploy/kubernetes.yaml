# A Dask cluster for the Dask Kubernetes operator, from the image of deploy/Dockerfile.
# Keep the runs and the workdir on S3, with the AWS_* variables in a secret called ppgasp-s3. Run ppgasp in a pod
# labelled app.kubernetes.io/part-of=ppgasp, with
#   [cluster]
#   address = "tcp://ppgasp-scheduler:8786"
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: ppgasp
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: ppgasp
          imagePullPolicy: IfNotPresent
          args: [dask, scheduler, --port, "8786", --no-dashboard]
          ports:
            - { name: tcp-comm, containerPort: 8786, protocol: TCP }
            - { name: http-dashboard, containerPort: 8787, protocol: TCP }
          readinessProbe:
            tcpSocket: { port: tcp-comm }
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: ppgasp
        dask.org/component: scheduler
      ports:
        - { name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP }
        - { name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP }
  worker:
    replicas: 8
    spec:
      containers:
        - name: worker
          image: ppgasp
          imagePullPolicy: IfNotPresent
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 2GB, --no-dashboard]
          envFrom:
            - secretRef: { name: ppgasp-s3 }
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { memory: 2Gi }
---
# Whoever reaches Dask can run code on it: admit only the cluster itself, the operator and ppgasp's pods.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ppgasp-dask
spec:
  podSelector:
    matchLabels: { dask.org/cluster-name: ppgasp }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { dask.org/cluster-name: ppgasp }
        - podSelector:
            matchLabels: { app.kubernetes.io/part-of: ppgasp }
        - namespaceSelector: {}
          podSelector:
            matchLabels: { app.kubernetes.io/name: dask-kubernetes-operator }
