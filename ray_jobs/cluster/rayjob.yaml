# The dimension study on up to four GPU workers: kubectl apply -f ray_jobs/cluster/rayjob.yaml
# Set `image` to where you pushed the Dockerfile's image.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: fiddle-results
spec:
  accessModes: [ReadWriteOnce]  # only the head writes a study's results
  resources:
    requests:
      storage: 5Gi
---
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: fiddle-dimension
spec:
  entrypoint: python -m ray_jobs.study dimension --out /mnt/results --gpus-per-task 0.25
  backoffLimit: 2  # a new attempt repeats no finished cell
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # keeps cells off the head
        disable-usage-stats: "true"
      template:
        spec:
          securityContext:
            fsGroup: 100  # the group of the image's user
          containers:
            - name: ray-head
              image: fiddle-econml:latest
              resources:
                limits: {cpu: "2", memory: 8Gi}
              volumeMounts:
                - {name: results, mountPath: /mnt/results}
          volumes:
            - name: results
              persistentVolumeClaim:
                claimName: fiddle-results
    workerGroupSpecs:
      - groupName: gpu
        replicas: 1
        minReplicas: 0
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            tolerations:
              - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
            containers:
              - name: ray-worker
                image: fiddle-econml:latest
                resources:
                  limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
