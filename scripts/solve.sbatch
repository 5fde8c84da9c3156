#!/usr/bin/env bash
# A SLURM job that requeues itself until the solve is done:
#
#     sbatch scripts/solve.sbatch PROBLEM RUN [options of pcdm solve]
#
# Change the resources below, or give them to sbatch. The warning (@120) must leave time to write x.
#SBATCH --job-name=pcdm
#SBATCH --cpus-per-task=24
#SBATCH --mem=64G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
problem=${1:?give a problem folder} run=${2:?give a run folder}
shift 2

# The warning reaches only this shell, and a shell runs its traps only while it waits.
warned=false solver=
trap 'warned=true; kill -USR1 $solver 2>/dev/null' USR1
trap 'warned=false; kill -TERM $solver 2>/dev/null' TERM
pcdm solve "$problem" --out "$run" "$@" &
solver=$!
while kill -0 $solver 2>/dev/null; do
    wait $solver
done
wait $solver
code=$?

is_out_of_time() {
    [[ $code == 3 ]] && grep -q '"status": "max-time"' "$run/result.json"
}

# SIGTERM is not requeued here: it may be scancel, and SLURM itself requeues a preempted job.
if { $warned && ((code > 128)); } || is_out_of_time; then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit $code
