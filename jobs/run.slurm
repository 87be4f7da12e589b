#!/bin/bash
# One run, which saves its state before the time limit and requeues itself until it is finished.
#     sbatch jobs/run.slurm

# ---- Edit here ------------------------------------------------------------------------------
#SBATCH --job-name=parswsh
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
# module load python openmpi
PYTHON=.venv/bin/python
LAUNCH=(srun --mpi=pmi2) # pmi2 for MPICH, pmix for Open MPI
CASE=(static --lmax 1025/2 --steps 25600)
OUTPUT=static.h5
# ---- Leave the rest -------------------------------------------------------------------------

"${LAUNCH[@]}" "$PYTHON" -m parswsh.run "${CASE[@]}" --output "$OUTPUT" --resume --threads "${SLURM_CPUS_PER_TASK:-1}"
status=$?
if [[ $status -eq 75 ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
