#!/usr/bin/env bash
# Submit a study to a running cluster whose nodes have the dependencies (see Dockerfile).
#
#   ray_jobs/cluster/submit.sh http://HEAD:8265 /mnt/results dimension --gpus-per-task 0.25
#
# The results folder is on the head node, and must outlast the job. Submitting again resumes.
# Ray wants the cluster's token: in RAY_AUTH_TOKEN, in the file RAY_AUTH_TOKEN_PATH, or in ~/.ray/auth_token.
set -euo pipefail
if (($# < 3)) || [[ $2 != /* ]]; then
  echo "usage: $0 DASHBOARD_URL ABSOLUTE_RESULTS_FOLDER STUDY_OPTIONS..." >&2
  exit 2
fi
export RAY_AUTH_MODE=${RAY_AUTH_MODE:-token}
if [[ $RAY_AUTH_MODE == token && -z ${RAY_AUTH_TOKEN:-} && ! -s ${RAY_AUTH_TOKEN_PATH:-$HOME/.ray/auth_token} ]]; then
  echo "error: no token. Set RAY_AUTH_TOKEN to the cluster's, or RAY_AUTH_MODE=disabled if it has none." >&2
  exit 2
fi
cd "$(dirname "$0")/../.."
exec ray job submit --address "$1" --working-dir . -- python -m ray_jobs.study --out "$2" "${@:3}"
