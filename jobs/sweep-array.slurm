#!/bin/bash
# A sweep as a job array, one member a task, and a report job that waits for them all.
# Run it on the login node, where it counts the members and submits itself:
#     bash jobs/sweep-array.slurm

# ---- Edit here (the #SBATCH lines are for one member) ---------------------------------------
#SBATCH --job-name=parswsh-array
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
# module load python openmpi
PYTHON=.venv/bin/python
LAUNCH=(srun --mpi="$("$PYTHON" -m parswsh --srun-mpi)") # pmi2 for MPICH, pmix for Open MPI
SWEEP=jobs/paper/static.toml
OUTPUT=results/static
# ---- Leave the rest -------------------------------------------------------------------------

sweep=("$PYTHON" -m parswsh.sweep "$SWEEP" --output "$OUTPUT")
case ${1:-submit} in
submit)
    set -euo pipefail
    members=$("${sweep[@]}" --dry-run | grep -c '^[0-9]')
    # SLURM limits an array's indices, so a large sweep is several arrays, each told its first member.
    limit=$(scontrol show config | sed -nE 's/.*(MaxArraySize *= *|max_array_tasks=)([0-9]+).*/\2/p' | sort -n | head -n 1)
    if [[ ${limit:=1001} -eq 0 ]]; then
        echo "error: this cluster has no job arrays. Use jobs/sweep.slurm." >&2
        exit 2
    fi
    arrays=()
    for ((first = 0; first < members; first += limit)); do
        count=$((members - first < limit ? members - first : limit))
        array=$(sbatch --parsable --array="0-$((count - 1))" "$0" member "$first")
        arrays+=("${array%%;*}")
    done
    report=$(sbatch --parsable --ntasks=1 --dependency="afterany$(printf ':%s' "${arrays[@]}")" "$0" report)
    echo "submitted $members members as job ${arrays[*]}, and their report as job $report"
    ;;
member)
    export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1} # some releases of srun do not inherit it
    stopped=.parswsh-$SLURM_JOB_ID.stopped              # KillOnBadExit can turn status 75 into another
    idle=.parswsh-$SLURM_JOB_ID.idle                    # a line for each attempt in a row that saved nothing
    saved() { find -H "$OUTPUT" -name '*.h5' -printf '%p %T@\n' 2>/dev/null | sort; }
    before=$(saved)

    "${LAUNCH[@]}" "${sweep[@]}" --task "$((${2:-0} + SLURM_ARRAY_TASK_ID))" \
        --threads "$SRUN_CPUS_PER_TASK" --stop-file "$stopped"
    status=$?
    if [[ ! -e $stopped && $status -ne 75 ]]; then
        rm -f "$idle"
        exit "$status"
    fi

    # It has stopped early. Go on in a new attempt, unless the last three have got nowhere.
    rm -f "$stopped"
    if [[ $(saved) != "$before" ]]; then
        rm -f "$idle"
    elif ! echo >>"$idle" || (($(wc -l <"$idle") >= 3)); then
        rm -f "$idle"
        echo "error: this job saves nothing before it is stopped, so it is not requeued. Raise --time." >&2
        exit 1
    fi
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
    exit 75
    ;;
report)
    "${sweep[@]}" --report
    ;;
esac
