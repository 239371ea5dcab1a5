"""What Slurm reads and writes: its options, a script's directives, its refusals, and the files of a job."""
