#!/bin/bash
# A whole sweep and its report in one allocation. It requeues itself until it is finished.
#     sbatch jobs/sweep.slurm

# ---- Edit here ------------------------------------------------------------------------------
#SBATCH --job-name=parswsh-sweep
#SBATCH --ntasks=16
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
# module load python openmpi
PYTHON=.venv/bin/python
LAUNCH=(srun --mpi=pmi2) # pmi2 for MPICH, pmix for Open MPI
SWEEP=jobs/paper/static.toml
OUTPUT=results/static
RANKS_PER_RUN=2
# ---- Leave the rest -------------------------------------------------------------------------

"${LAUNCH[@]}" "$PYTHON" -m parswsh.sweep "$SWEEP" --output "$OUTPUT" --ranks-per-run "$RANKS_PER_RUN"
status=$?
if [[ $status -eq 75 ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
