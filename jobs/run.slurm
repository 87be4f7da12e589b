#!/bin/bash
# One run, which saves its state before the time limit and requeues itself until it is finished.
#     sbatch jobs/run.slurm

# ---- Edit here ------------------------------------------------------------------------------
#SBATCH --job-name=parswsh
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
# module load python openmpi
PYTHON=.venv/bin/python
LAUNCH=(srun --mpi="$("$PYTHON" -m parswsh --srun-mpi)") # pmi2 for MPICH, pmix for Open MPI
CASE=(static --lmax 1025/2 --steps 25600)
OUTPUT=static.h5
# ---- Leave the rest -------------------------------------------------------------------------

export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1} # some releases of srun do not inherit it
stopped=.parswsh-$SLURM_JOB_ID.stopped              # KillOnBadExit can turn status 75 into another
"${LAUNCH[@]}" "$PYTHON" -m parswsh.run "${CASE[@]}" --output "$OUTPUT" --resume \
    --threads "$SRUN_CPUS_PER_TASK" --stop-file "$stopped"
status=$?
if [[ -e $stopped || $status -eq 75 ]]; then
    rm -f "$stopped"
    scontrol requeue "$SLURM_JOB_ID"
    status=75
fi
exit "$status"
