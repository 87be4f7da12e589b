#!/bin/bash
# Strong scaling on a real cluster: the time of a step, and each rank's traffic, memory and share of the work.
#     sbatch jobs/scaling.slurm

# ---- Edit here ------------------------------------------------------------------------------
#SBATCH --job-name=parswsh-scaling
#SBATCH --ntasks=1024
#SBATCH --time=00:30:00
#SBATCH --exclusive
# module load python openmpi
PYTHON=.venv/bin/python
LAUNCH=(srun --mpi=pmi2) # pmi2 for MPICH, pmix for Open MPI
LMAX=4097/2
RANKS=(1 4 16 64 256 1024)
# ---- Leave the rest -------------------------------------------------------------------------

exec "$PYTHON" scripts/scaling --lmax "$LMAX" --ranks "${RANKS[@]}" --launcher "${LAUNCH[*]}" --timed
