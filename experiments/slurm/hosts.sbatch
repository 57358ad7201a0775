#!/bin/bash
# A study as one job over several hosts. From the repository's root, on a shared file system:
#
#   sbatch --nodes=2 experiments/slurm/hosts.sbatch imaging --full --data /path/to/scans
#
# JAX finds the coordinator from Slurm, and the tasks of a node share its GPUs evenly.
# Process 0 prepares the data, each process computes its share of the cells, and process 0 writes
# the tables. After a time limit or a failure, submit the same command again: finished cells are kept.
#
#SBATCH --job-name=qsurv
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=6G
#SBATCH --time=24:00:00
#SBATCH --requeue
set -euo pipefail

study=${1:?Name the study: simulation, tabular or imaging}
shift
# From Slurm 22.05, srun may not inherit the number of CPUs a task.
exec srun --kill-on-bad-exit --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    "${PYTHON:-.venv/bin/python}" -m "experiments.$study" --distributed "$@"
