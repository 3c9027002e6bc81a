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
      # The operator removes the cluster only once this pod has ended, so it must be able to fail.
      restartPolicy: Never
      containers:
        - name: job
          image: localcov:latest
          imagePullPolicy: IfNotPresent
          # Five tries. With --resume, each goes on where the last one stopped.
          command:
            [sh, -c, 'for wait in 0 30 60 120 240; do sleep $wait; "$@" && exit 0; done; exit 1', sh]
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
        replicas: 32
        spec:
          containers:
            - name: worker
              image: localcov:latest # Yours, built from deploy/Dockerfile.
              imagePullPolicy: IfNotPresent
              # One process to a pod: the operator finds the pod to remove by its worker's name.
              args:
                [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1",
                 --memory-limit, 2GB, --no-dashboard]
              envFrom:
                - secretRef: {name: localcov-storage, optional: true}
              resources:
                requests: {cpu: "1", memory: 2304Mi}
                limits: {memory: 2304Mi}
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
