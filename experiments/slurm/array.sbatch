#!/bin/bash
# A study as a Slurm array of independent tasks. From the repository's root, on a shared file system:
#
#   .venv/bin/python -m experiments.tabular --full --tables-only    # fetches or prepares the data, once
#   sbatch --array=0-19 experiments/slurm/array.sbatch tabular --full
#
# Add --gpus=1 to sbatch for imaging. The last task to finish writes the tables. After a time limit or a
# failure, submit the same command again: finished cells are kept. To rerun some tasks alone, give the
# original count, as in `SHARDS=20 sbatch --array=3,7 ...`.
#
#SBATCH --job-name=qsurv
#SBATCH --array=0-9
#SBATCH --cpus-per-task=2
#SBATCH --mem=16G
#SBATCH --time=12:00:00
#SBATCH --requeue
set -euo pipefail

study=${1:?Name the study: simulation, tabular or imaging}
shift
exec "${PYTHON:-.venv/bin/python}" -m "experiments.$study" \
    --shard "$SLURM_ARRAY_TASK_ID/${SHARDS:-$SLURM_ARRAY_TASK_COUNT}" "$@"
