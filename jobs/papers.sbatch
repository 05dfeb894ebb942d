#!/bin/bash
# The papers' experiments with no cuts, one for each task of a job array; see docs/papers.md. From the checkout:
#
#   MPIDICT_DATA=DATA sbatch --account=A --partition=P jobs/papers.sbatch
#
# These are measurements, and take no checkpoints. The time asked for is a guess.
#SBATCH --job-name=mpidict-papers
#SBATCH --array=0-2
#SBATCH --ntasks=196
#SBATCH --mem-per-cpu=2G
#SBATCH --time=48:00:00
#SBATCH --output=mpidict-%A-%a.out
set -euo pipefail
python=${MPIDICT_PYTHON:-.venv/bin/python}

case $SLURM_ARRAY_TASK_ID in
    0) mpirun -n "$SLURM_NTASKS" "$python" -m benchmarks.papers --full ;;
    1) "$python" -m benchmarks.novelty uncut --ranks 4 ;;
    2) "$python" -m benchmarks.classify uncut --ranks 20 ;;
esac
