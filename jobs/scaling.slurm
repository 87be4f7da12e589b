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
LAUNCH=(srun --mpi="$("$PYTHON" -m parswsh --srun-mpi)") # pmi2 for MPICH, pmix for Open MPI
LMAX=4097/2
RANKS=(1 4 16 64 256 1024)
# ---- Leave the rest -------------------------------------------------------------------------

# scripts/scaling starts each run as `LAUNCHER -n RANKS ...`, and this script is its launcher. Left to itself, srun
# would spread a small run over all the nodes.
if [[ ${1:-} == -n ]]; then
    per_node=$(((SLURM_NTASKS + SLURM_JOB_NUM_NODES - 1) / SLURM_JOB_NUM_NODES))
    exec "${LAUNCH[@]}" --nodes=$((($2 + per_node - 1) / per_node)) "$@"
fi
exec "$PYTHON" scripts/scaling --lmax "$LMAX" --ranks "${RANKS[@]}" --launcher "bash $0" --timed
