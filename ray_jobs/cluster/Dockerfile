# From the repository's root: docker build -f ray_jobs/cluster/Dockerfile -t fiddle-econml .
# torch's wheel brings the CUDA libraries that it needs, so the image has none. A CUDA image would add older ones,
# and would show every GPU of a node to a pod that asked for none.
FROM rayproject/ray:2.61.0-py311-cpu
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
WORKDIR /home/ray/fiddle-econml
COPY --chown=ray pyproject.toml README.md LICENSE ./
COPY --chown=ray fiddle_econml fiddle_econml
COPY --chown=ray ray_jobs ray_jobs
RUN pip install --no-cache-dir torch==2.13.0 ".[studies]"
ENV PYTHONPATH=/home/ray/fiddle-econml
