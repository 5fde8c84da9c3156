"""solve.sbatch under a real SLURM. scripts/check-slurm runs this."""
