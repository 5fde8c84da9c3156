#!/usr/bin/env bash
# A SLURM job that requeues itself until the solve is done. See docs/slurm.md.
#
#     sbatch scripts/solve.sbatch PROBLEM RUN [options of pcdm solve]
#     sbatch scripts/solve.sbatch --path PROBLEM RUN [options of pcdm path]
#
# With --distributed among the options, each of the job's tasks is an MPI rank.
# Change the resources below, or give them to sbatch. The warning (@120) must leave time to write x.
#SBATCH --job-name=pcdm
#SBATCH --cpus-per-task=24
#SBATCH --mem=64G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
warned=false terminated=false requeued=false solver=
trap 'warned=true' USR1
trap 'terminated=true' TERM

most_restarts=${PCDM_MOST_RESTARTS:-100} most_fruitless_starts=3
command=solve launcher=() ending_signal=TERM
if [[ ${1:-} == --path ]]; then
    command=path
    shift
fi
if (($# < 2)); then
    echo "usage: sbatch solve.sbatch [--path] PROBLEM RUN [options]" >&2
    exit 2
fi
problem=$1 run=$2
shift 2
if [[ " $* " == *" --distributed "* ]]; then
    # Some releases of srun do not inherit the CPUs. Ranks would wait for ever for a dead one,
    # but --kill-on-bad-exit would hide the exit code of rank 0 behind those of the others.
    launcher=(srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --wait=60)
    ending_signal=USR1  # srun answers SIGTERM by killing the ranks
fi
job=${SLURM_JOB_ID:-}
if [[ -n ${SLURM_ARRAY_JOB_ID:-} ]]; then
    job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID  # one task's plain id names the whole array
fi
tally=$run/fruitless-starts-$job

say() {
    echo "solve.sbatch: $*" >&2
}

result_field() {
    sed -nE "s/^  \"$1\": \"?([^\",]*).*/\1/p" "$run/result.json" 2>/dev/null
}

# A start that cannot read the whole problem can never converge, even if it changes x.
# A result.json that an earlier start left shows no gain.
has_advanced() {
    awk -v epochs="$(result_field epochs)" -v passes="$(result_field passes)" \
        -v old_epochs="$old_epochs" -v old_passes="$old_passes" \
        'BEGIN { exit !(epochs + 0 > old_epochs + 0 && passes - old_passes >= 1) }'
}

# One fruitless start proves nothing: a job can be preempted at any moment.
may_restart() {
    if ((${SLURM_RESTART_COUNT:-0} >= most_restarts)); then
        say "not requeued: the job has restarted $most_restarts times (PCDM_MOST_RESTARTS)"
        return 1
    fi
    has_advanced && return
    mkdir -p "$run" && echo "${SLURM_RESTART_COUNT:-0}" >>"$tally" || return
    (($(wc -l <"$tally") < most_fruitless_starts)) && return
    say "not requeued: $most_fruitless_starts starts in a row saved less than a pass of work." \
        "Give a longer --time, or an earlier --signal if saving takes longer than the warning"
    return 1
}

requeue() {  # requeue [Incomplete]
    may_restart || return
    say "requeueing job $job"
    scontrol requeue "$@" "$job" && requeued=true
}

job_shows() {
    [[ $(scontrol show job "$job") =~ $1 ]]
}

# SIGTERM may also be scancel, or a requeue by SLURM itself. SIGKILL follows it, perhaps before the
# save is done, so the requeue cannot wait. The next start does wait until this one has ended.
answer_termination() {
    trap '' TERM USR1
    terminated=answered
    kill -$ending_signal $solver 2>/dev/null
    job_shows ' Reason=TimeLimit ' && requeue
}

old_epochs=$(result_field epochs) old_passes=$(result_field passes)
${launcher[@]+"${launcher[@]}"} pcdm $command "$problem" --out "$run" "$@" &
solver=$!

# SLURM's signals reach only this shell. Each one ends a `wait`, and some may have come already.
was_warned=false
while kill -0 $solver 2>/dev/null; do
    if [[ $terminated == true ]]; then
        answer_termination
    elif $warned && ! $was_warned; then
        was_warned=true
        kill -USR1 $solver 2>/dev/null
    else
        wait $solver
    fi
done
wait $solver
code=$?

# A preemption's grace time begins with SIGTERM to the ranks, but not to this shell.
is_out_of_time() {
    if ((code > 128)); then
        $warned || ((code == 128 + $(kill -l USR1))) || job_shows ' PreemptTime=[0-9]'
    else
        [[ $code == 3 && $(result_field status) == max-time ]]
    fi
}

if [[ $terminated == true ]] && ((code > 128)); then
    answer_termination
elif [[ $terminated == false ]] && is_out_of_time; then
    trap '' TERM USR1  # the requeue itself brings SIGTERM
    requeue Incomplete || code=3  # a plain requeue would revive a job that was just cancelled
elif ((code == 128 + $(kill -l KILL))); then
    say "the solver was killed. If memory ran out, submit the job again with a larger --mem"
fi
if has_advanced || ! $requeued; then
    rm -f "$tally"
fi
$requeued || exit $code
