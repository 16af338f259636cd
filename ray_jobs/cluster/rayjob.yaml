# The dimension study on up to four GPU workers for the networks, and four CPU workers for the rest:
# kubectl apply -f ray_jobs/cluster/rayjob.yaml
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
  entrypoint: python -m ray_jobs.study dimension --out /mnt/results --gpus-per-task 0.25 --allow-failures
  # Each attempt builds a new cluster, and repeats no finished cell. So a lost head is worth one; a failed cell is not.
  backoffLimit: 2
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token  # Ray starts only with a token; KubeRay 1.5.1 or later makes one, and keeps it in a Secret
    enableInTreeAutoscaling: true
    autoscalerOptions:
      version: v2  # it takes one pod for one Ray node, so no pod may restart its container
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # keeps cells off the head
        num-gpus: "0"
        disable-usage-stats: "true"
      template:
        spec:
          restartPolicy: Never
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
        replicas: 0
        minReplicas: 0
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            restartPolicy: Never
            tolerations:
              - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
            containers:
              - name: ray-worker
                image: fiddle-econml:latest
                resources:
                  limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
      - groupName: cpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 4
        rayStartParams:
          num-gpus: "0"  # or Ray would count any GPU that it can see
        template:
          spec:
            restartPolicy: Never
            containers:
              - name: ray-worker
                image: fiddle-econml:latest
                resources:
                  limits: {cpu: "4", memory: 16Gi}
