#!/bin/bash
# A whole sweep and its report in one allocation. It requeues itself until it is finished.
#     sbatch jobs/sweep.slurm [SWEEP.toml FOLDER [RANKS_PER_RUN]]

# ---- Edit here ------------------------------------------------------------------------------
#SBATCH --job-name=parswsh-sweep
#SBATCH --ntasks=16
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
RANKS_PER_RUN=2
# ---- Leave the rest -------------------------------------------------------------------------

SWEEP=${1:-$SWEEP}
OUTPUT=${2:-$OUTPUT}
RANKS_PER_RUN=${3:-$RANKS_PER_RUN}

export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1} # some releases of srun do not inherit it
stopped=.parswsh-$SLURM_JOB_ID.stopped              # KillOnBadExit can turn status 75 into another
idle=.parswsh-$SLURM_JOB_ID.idle                    # a line for each attempt in a row that saved nothing
saved() { find -H "$OUTPUT" -name '*.h5' -printf '%p %T@\n' 2>/dev/null | sort; }
before=$(saved)

"${LAUNCH[@]}" "$PYTHON" -m parswsh.sweep "$SWEEP" --output "$OUTPUT" --ranks-per-run "$RANKS_PER_RUN" \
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
scontrol requeue "$SLURM_JOB_ID"
exit 75
