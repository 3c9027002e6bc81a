# One run, on a cluster that the dask operator makes for it and removes afterwards.
#   kubectl create secret generic localcov-storage --from-env-file=aws.env
#   kubectl apply -f deploy/kubernetes/job.yaml
#   kubectl logs --follow localcov-job-runner
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: localcov-job
spec:
  job:
    spec:
      # With --resume, each new start goes on where the last one stopped.
      restartPolicy: OnFailure
      containers:
        - name: job
          image: localcov:latest
          imagePullPolicy: IfNotPresent
          args:
            [localcov, estimate, "s3://bucket/dem.zarr", "s3://bucket/maps.zarr",
             --scheduler, $(DASK_SCHEDULER_ADDRESS), --resume]
          envFrom:
            - secretRef: {name: localcov-storage, optional: true}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          containers:
            - name: worker
              image: localcov:latest # Yours, built from deploy/Dockerfile.
              imagePullPolicy: IfNotPresent
              # One process to a core. The limit is for each of them.
              args:
                [dask, worker, --name, $(DASK_WORKER_NAME), --nworkers, "4", --nthreads, "1",
                 --memory-limit, 2GB, --no-dashboard]
              envFrom:
                - secretRef: {name: localcov-storage, optional: true}
              resources:
                requests: {cpu: "4", memory: 9Gi}
                limits: {memory: 9Gi}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: localcov:latest
              imagePullPolicy: IfNotPresent
              args: [dask, scheduler, --port, "8786", --dashboard-address, ":8787"]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
                periodSeconds: 5
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: localcov-job
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
