#!/bin/bash
# Runs any mpidict command, saving before the wall time and requeueing until it is done:
#
#   sbatch --account=A --partition=P [--ntasks=N] jobs/run.sbatch learn data.npy --atoms 512
#   sbatch --account=A --partition=P --array=0-9 jobs/run.sbatch learn data.npy --seed %a -o model-%a.h5
#
# Submit from the checkout, or name it in MPIDICT_HOME. See docs/cluster.md.
#SBATCH --job-name=mpidict
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=mpidict-%j.out

# The warning comes to this shell rather than to the ranks, which may not exist yet.
warned=0 ticks=0
trap 'warned=1' USR1

python=${MPIDICT_PYTHON:-${MPIDICT_HOME:-.}/.venv/bin/python}
[ -n "${MPIDICT_PYTHON:-}" ] || [ -x "$python" ] || python=python3

# Open MPI needs PMIx, which few sites make their default. The others, Cray's apart, speak PMI-2, but a site
# that has a default has chosen it for them. SLURM_MPI_TYPE chooses otherwise.
if [ -z "${SLURM_MPI_TYPE:-}" ]; then
    plugin=
    case $("$python" -c 'from mpidict.network.launch import library_version as v; print(v())') in
        *"Open MPI"*) plugin=pmix ;;
        *CRAY*) ;;
        *) [[ $(scontrol show config) =~ MpiDefault\ *=\ *(none|\(null\)) ]] && plugin=pmi2 ;;
    esac
    [[ -n $plugin && $(srun --mpi=list 2>&1) == *$plugin* ]] && export SLURM_MPI_TYPE=$plugin
fi

# One task of an array has the number of the whole array, and requeueing that would requeue them all.
job=$SLURM_JOB_ID
if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
    job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    set -- "${@//%a/$SLURM_ARRAY_TASK_ID}"
fi

# Status 75 is no reason to kill the other ranks, but they must not wait for ever for a dead one.
srun=(srun --kill-on-bad-exit=0 --wait="${SLURM_WAIT:-60}" ${SLURM_CPUS_PER_TASK:+"--cpus-per-task=$SLURM_CPUS_PER_TASK"})
declare -F start_work >/dev/null || start_work() { exec "${srun[@]}" "$python" -m mpidict "$@"; }
start_work "$@" &
step=$!

# The warning is repeated, because srun drops one that comes before it has started the ranks.
# It is also held back a moment, because until Python is up it would kill them.
while kill -0 "$step" 2>/dev/null; do
    sleep 0.5
    ((warned && ++ticks % 4 == 0)) && kill -USR1 "$step" 2>/dev/null
done
trap '' USR1
wait "$step"
status=$?

# 75 always follows some progress, so it cannot go on for ever. A start cut short by the warning
# follows none, and gets three more tries. Anything else is the end, good or bad.
# SLURM_RESTART_COUNT counts every requeue, so the failed starts in a row are counted in a file.
failures=.mpidict-$job.failed-starts again=0
if ((status == 75)); then
    again=1
elif ((warned && status != 0 && status != 2)); then
    echo "$status" >>"$failures" && again=$(($(wc -l <"$failures") <= 3))
fi
((again && status != 75)) || rm -f "$failures"
if ((again)); then
    echo "mpidict: stopped early; requeueing job $job" >&2
    scontrol requeue "$job" || echo "mpidict: cannot requeue; submit the same job again to resume" >&2
fi
exit "$status"
