"""Which GPUs this process may use."""

import sys


def is_ray_task_without_gpu() -> bool:
    """Ray leaves every GPU visible to a task that reserved none, and all such tasks would take the first."""
    ray = sys.modules.get("ray")
    if ray is None or not ray.is_initialized():
        return False
    in_worker = getattr(ray.get_runtime_context().worker, "mode", None) == ray.WORKER_MODE
    return in_worker and not ray.get_gpu_ids()
